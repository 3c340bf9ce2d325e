"""Chain runs of format 1 go on with the bits that version 1.0.0 gives, wherever they had stopped.

That version wrote the stores in tests/fixtures/unfinished-chains, and continued.json holds what it made of them. Never
regenerate either.
"""

import json
import shutil

import numpy as np
import pytest

import mcdist as mc
from tests.support import HERE, ROOT, assert_near, run

FIXTURES = ROOT / "tests" / "fixtures"
CONTINUED = json.loads((FIXTURES / "unfinished-chains" / "continued.json").read_text())


def copied(name, folder):
    shutil.copy(FIXTURES / "models_chains.py", folder)
    return shutil.copytree(FIXTURES / "unfinished-chains" / name, folder / "stores" / name)


def numbers(done):
    return [[each.n, *each.value, *each.stderr, each.details["acceptance_rate"]] for each in done.estimates]


@pytest.mark.parametrize("name", CONTINUED)
def test_a_run_and_a_new_point_continue_as_they_would_have(name, tmp_path):
    done = mc.refine(copied(name, tmp_path), n=20_000, sweep={"rho": [0.5]}, **HERE)
    # Another type of CPU rounds differently. One decision that went the other way would show in the third digit.
    np.testing.assert_allclose(numbers(done), CONTINUED[name], rtol=1e-9)


def test_the_old_defaults_name_the_same_run_and_it_merges_with_a_new_one(tmp_path):
    old, model = copied("not-begun", tmp_path), f"{tmp_path}/models_chains.py:walk"
    continued = run(model, old, n=20_000, options={"chains": 256, "warm_up": 1000})
    np.testing.assert_allclose(numbers(continued), CONTINUED["not-begun"][:1], rtol=1e-9)
    new = run(model, tmp_path / "new", n=20_000, seed=2)
    assert new.estimate().details["warm_up"] != 1000
    merged = mc.merge([old, tmp_path / "new"])
    assert_near(merged.estimate(), 0)
    assert merged.draws()["value"].shape == new.draws()["value"].shape
