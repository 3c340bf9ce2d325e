"""The warm-up's first stage: bringing the chains to the target's mass, and keeping on until they agree.

Every move here is local: none is much longer than a step of the random walk. So chains that agree have not been
carried out of a mode, and chains in separate modes go on disagreeing. The one exception is the restart of a
*straggler*: a chain whose region holds a negligible share of the mass. That comes only after the stragglers have
searched by themselves for a mode that holds more.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcdist.laws.mcmc.adaptation import next_factor, whitened
from mcdist.laws.mcmc.batch import KernelSettings
from mcdist.laws.mcmc.population import FIRST_LOG_SCALE, Population, holds_no_mass
from mcdist.laws.mcmc.state import State, flattened, part_of, rows_of, with_rows
from mcdist.methods.chunks import Pilot
from mcdist.methods.mcmc import agreement
from mcdist.methods.mcmc.inspection import Inspection
from mcdist.methods.mcmc.rounds import Round, Rounds
from mcdist.stats.codec import Array
from mcdist.stats.diagnostics import Flags
from mcdist.stats.moments import Indices

_MIN_ROUND_STEPS, _MAX_ROUND_STEPS = 16, 256
_MAX_SNAPSHOTS = 12
_MAX_WATCHED = 256  # columns of each kind
_FULL_GAIN = 0.5
_MIN_HOPELESS_STEPS = 2048
_SEPARATE_R_HAT = 3.0
_MIN_RELATIVE_STEP = 1e-10  # well above a float's rounding
# Past either, a step is mostly rounding error, or about to overflow.
_MAX_CONDITION, _MAX_STEP = 1e12, 1e100


@dataclass(frozen=True)
class RoundEnd:
    """All the chains at the end of a round: each walk's coordinates, and what else is known of them."""

    step: int
    coordinates: dict[str, Array]
    log_densities: Array | None
    outputs: Array | None


class Search:
    """A population of chains in the first stage.

    Attributes
    ----------
    state, factors, log_scales
        The chains, and by its place each walk's factor and each chain's `Population.log_scales`.
    steps : int
        The steps that this population has taken.
    ancestors : ndarray
        For each chain, the one from whose start it descends.
    restarts : int
        How many chains have been restarted.
    runaway : dict
        By place, the coordinates that have spread without limit.
    """

    def __init__(self, rounds: Rounds, step: Inspection, state: State, log_densities: Array | None) -> None:
        self._rounds, self._step = rounds, step
        self.state, self._log_densities = state, log_densities
        self.factors = {
            place: _first_factor(self._coordinates(place), given) for place, (_, given) in step.walks.items()
        }
        chains = len(flattened(state))
        self.log_scales = {place: np.tile([[FIRST_LOG_SCALE], [-1.0]], chains) for place in self.factors}
        self.ancestors, self.runaway = np.arange(chains), dict[str, Flags]()
        self.steps = self.restarts = 0
        self._snapshots: list[RoundEnd] = []
        # The last steps at which the population changed, at which each chain did, and at which any was a straggler.
        self._last_change, self._last_chain_change, self._last_straggler = 0, np.zeros(chains), 0
        self._highest_leading = -math.inf  # the highest log-density that the leading eighth of the chains has reached

    def until_agreed(self, min_steps: int, max_steps: int, may_give_up: bool) -> Pilot[bool]:
        """Run rounds until the chains agree, after between `min_steps` and `max_steps` steps of the warm-up."""
        while self._rounds.steps < max_steps and not self.runaway:
            yield from self._advance(max_steps)
            if (behind := self._stragglers()).any():
                self._last_straggler = self._last_chain_change[behind] = self.steps
                if len(self._snapshots) >= agreement.MIN_SNAPSHOTS and self._are_stalled(behind):
                    yield from self._restart(np.flatnonzero(behind), max_steps)
            elif len(window := self.window()) >= agreement.MIN_SNAPSHOTS and self._rounds.steps >= min_steps:
                if self._agree(window):
                    return True
                is_stalled = self.steps >= max(_MIN_HOPELESS_STEPS, 4 * self._last_change)
                if may_give_up and is_stalled and self.are_separate():
                    break
        return False

    def window(self, with_stragglers: bool = False) -> list[RoundEnd]:
        """Evenly chosen snapshots from the last two fifths of the steps; by default, since the last straggler."""
        recent = [snapshot for snapshot in self._snapshots if with_stragglers or snapshot.step > self._last_straggler]
        return recent[:: -max(math.ceil(len(recent) / _MAX_SNAPSHOTS), 1)][::-1]

    def are_separate(self) -> bool:
        """Whether the chains have kept to places far apart for the whole window."""
        values = self._watched(self.window(with_stragglers=True))
        is_outlying = bool(self.factors) and agreement.outlying(values).any()  # other steps may have long excursions
        return bool(is_outlying or (agreement.r_hat(values) > _SEPARATE_R_HAT).any())

    def _advance(self, max_steps: int) -> Pilot[None]:
        """Run one round, learn from it, and add its end to the snapshots."""
        # Rounds stay short while things change, since the shape is learnt only between them.
        shortest = _MIN_ROUND_STEPS * (1 if self.factors else 4)
        length = max(shortest, self.steps // 32, (self.steps - self._last_change) // 16)
        length = min(length, max(_MAX_ROUND_STEPS, max_steps // 256), max_steps - self._rounds.steps)
        settings, populations = KernelSettings(self.factors, self._step.per_chain), self._populations()
        task = Round(length, settings, populations=populations, outputs=None if self._step.is_one_walk else "tried")
        outcome = yield from self._rounds.run(self.state, task)
        self.state, self.steps = outcome.state, self.steps + length
        changes = [self._retune(place, populations[place], lanes) for place, lanes in outcome.statistics.items()]
        if outcome.log_densities is not None:
            changes.append(self._has_climbed_to(outcome.log_densities[-1]))
        self._last_change = self.steps if any(changes) else self._last_change
        outputs = None if outcome.outputs is None else _thinned(outcome.outputs[0])
        coordinates = {place: self._coordinates(place) for place in self.factors}
        self._snapshots.append(RoundEnd(self.steps, coordinates, self._log_densities, outputs))
        self._snapshots = [snapshot for snapshot in self._snapshots if snapshot.step > 0.6 * self.steps]

    def _populations(self) -> dict[str, Population]:
        # A chain's own scale must follow it on its way in. Later, that would bias it towards narrow places.
        quiet = self.steps - np.maximum(self._last_chain_change, self._last_change)
        gains = _FULL_GAIN / np.square(np.maximum(quiet / (2 * _MIN_ROUND_STEPS), 1.0))
        # A walk comes e times nearer to a mode in about 5d steps. Moved by others before that, a chain may leave it.
        is_descending = self.steps < 2 * _MIN_ROUND_STEPS + 5 * min(self._step.state_size, 64)
        shared = gains, self._log_densities, is_descending, self.steps > self._last_change
        return {place: Population(self._coordinates(place), self.log_scales[place], *shared) for place in self.factors}

    def _retune(self, place: str, before: Population, lanes: list[dict[str, Any]]) -> bool:
        """Take a walk's new shape and scales from each lane's statistics. Returns whether its chains are changing."""
        positions, scales = self._coordinates(place), np.concatenate([lane["log_scales"] for lane in lanes], axis=1)
        self.factors[place], self.log_scales[place] = next_factor(lanes, reshape=True), scales
        if (flags := _runaway(self.factors[place], scales[0], positions.shape[1])).any():
            self.runaway[place] = flags
        if not self._step.is_one_walk:  # with no way to tell stragglers, any chain that is far out may be one
            self._last_chain_change[agreement.outlying(positions[None]).any(axis=1)] = self.steps
        is_rescaled = abs(np.median(scales[0] - before.log_scales[0])) > 0.2 + 2 / math.sqrt(len(positions))
        return bool(is_rescaled) or _has_moved(before.positions, positions)

    def _has_climbed_to(self, log_densities: Array) -> bool:
        """Take the new log-densities. Returns whether most have risen, or the leading ones have set a record."""
        assert self._log_densities is not None
        leading = float(np.sort(log_densities)[-len(log_densities) // 8])
        rise = max(float(np.median(log_densities - self._log_densities)), leading - self._highest_leading)
        self._log_densities, self._highest_leading = log_densities, max(self._highest_leading, leading)
        return rise > self._usual_rise

    def _coordinates(self, place: str) -> Array:
        return flattened(part_of(self.state, self._step.walks[place][0])).astype(np.float64)

    @property
    def _usual_rise(self) -> float:
        """A rise in the log-density of many chains at once that equilibrium would not give."""
        return 1 + math.sqrt(self._step.state_size) / 2

    def _watched(self, window: list[RoundEnd]) -> Array:
        """The columns in which the chains must agree: (snapshots, chains, columns)."""
        columns = [np.empty((len(window), len(self.ancestors), 0))]
        if self._log_densities is not None:
            columns.append(_log_density_column(window))
        for place, factor in self.factors.items():
            raw = np.array([snapshot.coordinates[place] for snapshot in window])
            # In the walk's units, and by their distance, modes show that lie apart along no single coordinate.
            points = whitened(raw - np.median(raw[-1], axis=0), factor)
            columns += [_thinned(raw), _thinned(points) if factor.ndim == 2 else raw[..., :0]]
            columns.append(np.sqrt(np.vecdot(points, points))[..., None])
        if all(snapshot.outputs is not None for snapshot in window):
            columns.append(np.array([snapshot.outputs for snapshot in window]))
        return np.concatenate(columns, axis=2)

    def _agree(self, window: list[RoundEnd]) -> bool:
        if self._log_densities is not None and agreement.disagreeing(_log_density_column(window)).any():
            return False  # this one column is a quick test, and often the last to settle
        paths = (np.array([snapshot.coordinates[place] for snapshot in window]) for place in self.factors)
        if any(agreement.frozen(path).any() for path in paths):
            return False
        values = self._watched(window)
        return not values.size or not agreement.disagreeing(values).any()

    def _stragglers(self) -> Flags:
        """The chains that hold no mass beside those with the highest log-densities."""
        if (log_densities := self._log_densities) is None:
            return np.zeros(len(self.ancestors), dtype=bool)
        positions, scales = self._coordinates(""), self.log_scales[""][0]
        size, best = positions.shape[1], int(log_densities.argmax())
        ways = whitened(positions - positions[best], self.factors[""])
        # The leaders' volume is put low, since a chain that is spared in error costs only time.
        leading = np.quantile(scales[log_densities >= log_densities[best] - 2 - 2 * math.sqrt(size)], 0.1)
        return holds_no_mass(log_densities[best] - log_densities, np.sqrt(np.vecdot(ways, ways)), scales, leading, size)

    def _are_stalled(self, behind: Flags) -> bool:
        """Whether the leaders have stopped climbing, and no straggler is about to catch up."""
        before, now = self._snapshots[-agreement.MIN_SNAPSHOTS].log_densities, self._log_densities
        assert before is not None and now is not None
        is_closing = (now - before)[behind] > (now.max() - now[behind]) / 2
        return not (np.median(now[~behind]) - np.median(before[~behind]) > self._usual_rise or is_closing.any())

    def _restart(self, rows: Indices, max_steps: int) -> Pilot[None]:
        """Let the stragglers `rows` search by themselves, and then restart those chains that hold no mass.

        Steps that are shaped for the leaders may not suit another mode at all, where they would stall far from its top.
        """
        assert self._log_densities is not None
        width, chains = self._rounds.layout.together, len(self.ancestors)
        count = min(chains, max(len(rows), 32, 4 * self._step.state_size))
        copies = np.resize(rows, count if count <= width else -(-count // width) * width)
        alone = Search(self._rounds, self._step, rows_of(self.state, copies), self._log_densities[copies])
        is_done = False
        while not (is_done or alone.runaway) and self._rounds.steps < max_steps:
            yield from alone._advance(max_steps)
            self._replace(rows, alone, np.arange(len(rows)))
            is_done = not self._stragglers().any() or alone.steps >= max(self.steps / 2, 2 * alone._last_change)
        self._last_chain_change[rows] = self._last_straggler = self.steps
        self._snapshots.clear()
        if is_done and (behind := self._stragglers()).any():
            targets, sources = np.flatnonzero(behind), np.flatnonzero(~behind)
            self._replace(targets, self, chosen := np.resize(sources, len(targets)))
            self.ancestors[targets] = self.ancestors[chosen]
            self.restarts += len(targets)
            # The shape was learnt from the stragglers as much as from the leaders.
            self._last_change = self.steps

    def _replace(self, rows: Indices, other: "Search", sources: Indices) -> None:
        """Put the chains `sources` of `other` in the place of `rows`."""
        assert self._log_densities is not None and other._log_densities is not None
        self.state = with_rows(self.state, rows, rows_of(other.state, sources))
        self._log_densities = with_rows(self._log_densities, rows, other._log_densities[sources])
        self.log_scales[""] = with_rows(self.log_scales[""].T, rows, other.log_scales[""].T[sources]).T


def _log_density_column(window: list[RoundEnd]) -> Array:
    """The snapshots' log-densities: (snapshots, chains, 1)."""
    return np.array([snapshot.log_densities for snapshot in window])[..., None]


def _first_factor(starts: Array, given: Array) -> Array:
    """The scale of each coordinate's first steps: as the user has `given` it, or else from the starts."""
    sizes, spreads = np.abs(starts).max(axis=0), np.ptp(starts, axis=0) / 4
    if given.tolist() == [1.0]:
        given = np.where(spreads > 0, spreads, np.where(sizes > 0, sizes, 1.0))
    return np.maximum(given, _MIN_RELATIVE_STEP * sizes)


def _has_moved(before: Array, after: Array) -> bool:
    """Whether most chains have moved one way in some coordinate, by more than their spread allows by chance."""
    allowed = (0.5 + 7 / math.sqrt(len(after))) * after.std(axis=0)
    return bool((np.abs(np.median(after - before, axis=0)) > allowed).any())


def _thinned(values: Array) -> Array:
    """At most `_MAX_WATCHED` evenly chosen columns."""
    return values[..., :: -(-values.shape[-1] // _MAX_WATCHED)]


def _runaway(factor: Array, log_scales: Array, size: int) -> Flags:
    """The coordinates along which a walk's steps have grown without limit, as they do where the density is flat."""
    sizes = np.abs(factor).max(axis=0) if factor.ndim == 2 else np.broadcast_to(factor, size)
    flags = np.log(sizes) + log_scales.max() > math.log(_MAX_STEP)
    if factor.ndim == 2 and not flags.any():
        _, lengths, directions = np.linalg.svd(factor / sizes)
        if lengths[0] > _MAX_CONDITION * lengths[-1]:
            flags = np.abs(directions[0]) > 0.3 * np.abs(directions[0]).max()
    return flags
