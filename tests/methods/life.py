"""The one test of a run's life that every method must pass."""

import numpy as np
import pytest

import mcdist as mc
from mcdist.engine.session import Session
from tests.support import HERE, assert_near, bits, run


def check_life(model, settings, truth, n, client, folder, monkeypatch):
    """The same bits on any workers, after interruptions and after refining; and merging that counts once."""
    direct = run(model, n=n, **settings)
    assert direct.status == "complete"
    assert_near(direct.estimates[0], truth)
    assert bits(run(model, n=n, **settings, workers=None, client=client)) == bits(direct)
    assert bits(run(model, n=n, **settings, seed=2)) != bits(direct)

    stepped = folder / "stepped.zarr"
    run(model, stepped, n=n // 7 + 1, **settings)
    mc.refine(stepped, n=n // 2 + 3, model=model, client=client, progress=False)
    assert bits(mc.refine(stepped, n=n, model=model, **HERE)) == bits(direct) == bits(mc.load(stepped))
    assert mc.verify(stepped, model=model).bit_identical

    assert bits(_interrupted_and_resumed(model, settings, n, folder / "broken.zarr", monkeypatch)) == bits(direct)

    tight = 0.9 * max(float(np.max(each.ci[1] - each.value)) for each in direct.estimates if each._primary)
    run(model, folder / "loose.zarr", atol=2.5 * tight, **settings)
    refined = mc.refine(folder / "loose.zarr", atol=tight, model=model, client=client, progress=False)
    assert refined.status == "complete"
    assert bits(refined) == bits(run(model, atol=tight, **settings))

    other = run(model, folder / "other.zarr", n=n, **settings, seed=2)
    merged = mc.merge([stepped, folder / "other.zarr", folder / "broken.zarr"], folder / "merged.zarr")
    assert merged.n == direct.n + other.n
    assert_near(merged.estimates[0], truth)
    grown = mc.refine(folder / "merged.zarr", n=merged.n + n, model=model, **HERE)
    assert grown.n >= merged.n + n
    assert_near(grown.estimates[0], truth)


def _interrupted_and_resumed(model, settings, n, store, monkeypatch):
    """Stop after 1, 2, 4, ... tasks, so that the pilot is interrupted too."""
    tick = Session._tick
    for tasks in (1, 2, 4):
        left = iter(range(tasks - 1))

        def stopping(self, answered, left=left):
            tick(self, answered)
            if next(left, None) is None:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Session, "_tick", stopping)
            try:
                finished = run(model, store, n=n, **settings)
            except KeyboardInterrupt:
                assert mc.load(store).status == "interrupted"
            else:
                if tasks == 1:
                    pytest.fail("the run was never interrupted")
                return finished
    return mc.resume(store, model=model, **HERE)
