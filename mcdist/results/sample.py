"""One sample of a run, computed again in this process."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcdist.config.quantities import whole
from mcdist.config.values import as_shown, describe
from mcdist.engine.checks.verifying import block_of_chunk
from mcdist.errors import InputError, ModelError
from mcdist.executors.subtasks import call_here
from mcdist.invocation import worded
from mcdist.methods.base import ChunkFault
from mcdist.methods.chunks import BoundModel
from mcdist.methods.samples import replayed, weight_name
from mcdist.model.calls.draws import as_text, described
from mcdist.model.code.sources import Sources
from mcdist.model.experiment import Experiment
from mcdist.model.fingerprint import library_versions
from mcdist.results.text import printable
from mcdist.results.view import NO_SAMPLES_YET
from mcdist.stats.estimate import jsonable
from mcdist.store.ledger import Ledger, Point
from mcdist.store.track import Track


class Sample(Mapping[str, Any]):
    """One sample of a run: a mapping from the name of each output to its value. Print it to see its draws too.

    `replay` returns one; it is not made directly.

    Parameters
    ----------
    number, params, outputs, draws, weight, notes
        Supplied by mcdist, and not part of its public interface.

    Attributes
    ----------
    number : int
        Its place among the samples of its point, from 0.
    params : dict
        The parameters of its point.
    draws : dict
        The random values that this sample got from each call of `rng`, or of a SciPy or `mcdist.laws` sampler. Each is
        named after the variable that received it. The draws of a loop form an array.
    weight : float or None
        Its weight, if the method or the model gives samples one.
    notes : list of str
        Which draws are not shown, and anything that may make it differ from the sample that the run pooled.

    Examples
    --------
    >>> import mcdist as mc
    >>> def area(rng, n):
    ...     width, height = rng.uniform(1, 2, n), rng.uniform(3, 4, n)
    ...     return width * height
    >>> sample = mc.replay(mc.run(area, n=100, seed=1, workers=0), 41)
    >>> first, second = sample.draws.values()
    >>> sample["value"] == first * second
    True
    """

    def __init__(
        self,
        number: int,
        params: dict[str, Any],
        outputs: dict[str, Any],
        draws: dict[str, Any],
        weight: float | None,
        notes: list[str],
    ) -> None:
        self.number, self.params, self.draws, self.weight, self.notes = number, params, draws, weight, notes
        self._outputs = outputs

    def __getitem__(self, name: str) -> Any:
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    def to_dict(self) -> dict[str, Any]:
        """Give it as strict JSON values, with None for NaN and the infinities.

        Returns
        -------
        dict
            With the keys "sample", "params", "outputs", "draws", "weight" and "notes".

        Examples
        --------
        >>> import mcdist as mc
        >>> run = mc.run(lambda rng, n: rng.random(n), n=100, seed=1, workers=0)
        >>> list(mc.replay(run, 41).to_dict()["outputs"])
        ['value']
        """
        document = {"sample": self.number, "params": self.params, "outputs": self._outputs, "draws": self.draws}
        return dict(_with_objects_as_text(jsonable(document | {"weight": self.weight, "notes": self.notes})))

    def __repr__(self) -> str:
        where, width = describe(self.params), max(map(len, [*self._outputs, *self.draws]))
        lines = [f"Sample {self.number}{where and f' at {where}'}"]
        lines[0] += "" if self.weight is None else f", of weight {self.weight:.6g}"
        for title, values in (("outputs", self._outputs), ("draws", self.draws)):
            shown = {
                name: repr(value) if isinstance(value, float) else as_text(value) for name, value in values.items()
            }
            lines += [f"{title}:"] * bool(values) + [f"  {name:<{width}}  {text}" for name, text in shown.items()]
        return "\n".join(map(printable, lines + self.notes))


def _with_objects_as_text(value: Any) -> Any:
    """JSON values, where a draw may have chosen among objects of any kind."""
    if isinstance(value, dict):
        return {key: _with_objects_as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_objects_as_text, value))
    return value if isinstance(value, int | float | str | None) else str(value)


def require_replayable(point: Point) -> None:
    """Raise unless the point has been started, by a method whose samples can be numbered and replayed."""
    track = point.active_track
    if track.plan is None:
        raise InputError(NO_SAMPLES_YET)
    if reason := track.method.no_samples:
        advice = worded("To run a chunk in this process, use: mcdist verify STORE --chunk 0")
        raise InputError(f'Under "{track.plan.method}" there is no one sample to replay: {reason} {advice}')


def locate(ledger: Ledger, point: Point, number: Any) -> tuple[Track, int]:
    """The track that holds a point's sample, and the sample's number within that track.

    An unfinished run also allows numbers past its end, since the sample that made it fail lies there.
    """
    require_replayable(point)
    track = point.active_track
    number = whole("The sample", number, 0, 2**62)
    for earlier in point.tracks:
        if 0 <= (own := number - point.offset(earlier)) < earlier.full_size:
            return earlier, own
    if point.failure or ledger.status != "complete":
        return track, number - point.offset(track)
    raise InputError(f"There is no sample {number}: this point has {point.n:,}, numbered from 0 to {point.n - 1}.")


def recompute(experiment: Experiment, ledger: Ledger, point: Point, track: Track, own: int) -> Sample:
    """Compute a track's sample `own`. If the model raises, so does this, with the draws in its message."""
    plan, number = track.frozen_plan, point.offset(track) + own
    chunk, row = divmod(own, plan.chunk_size)
    block = block_of_chunk(ledger, point, track, 0, chunk, is_pooled=own < track.full_size)
    block = block if row < (block.short or plan.chunk_size) else block._replace(short=0)

    def work(experiment: Experiment) -> Any:
        return replayed(track.method, BoundModel(experiment, track.problem, plan.profile), plan, block, row)

    try:
        found = call_here(experiment, work)
    except ChunkFault as fault:
        raise fault.at(f"in chunk {chunk}, before sample {number}") from fault.__cause__
    draws, shared = found.log.by_name()
    if found.fault is not None:
        where = f"in the call that makes sample {number}" if track.problem.facts.vectorized else f"sample {number}"
        drawn = f"By then that sample had drawn {described(draws)}." if draws else ""
        raise ModelError(str(found.fault.at(where, drawn))) from found.fault.__cause__
    outputs = {name: found.rows.column(name)[0] for name in found.rows.values}
    outputs = {name: value.item() if isinstance(value, np.generic) else value for name, value in outputs.items()}
    weight = outputs.pop(column, None) if (column := weight_name(track.problem, plan)) else None
    notes = [f"Not shown: the draws {', '.join(shared)}, which have no axis with an entry for each sample."] * bool(
        shared
    )
    if ledger.record.fingerprint.seeded:
        notes.append("Not shown: the draws of global generators, such as np.random. They were seeded as in the run.")
    return Sample(number, as_shown(point.params), outputs, draws, weight, notes)


def reasons_to_differ(ledger: Ledger, sources: Sources) -> list[str]:
    """Why a replayed sample may not be the one that the run pooled. The model is not called, as it may be debugged."""
    record, reasons = ledger.record, []
    if labels := record.code_changes(sources.pieces):
        reasons.append(f"the code has changed since, in: {', '.join(labels)}")
    if versions := record.stream_changes(library_versions()):
        reasons.append(f"random streams may differ between {versions}")
    return [f"This sample may differ from the run's own: {reason}." for reason in reasons]
