"""Dividing `max_calls` between the checks and the points.

Each point gets an equal share for its pilot and its samples, so that no result depends on the workers or on another
point. The rest is for the checks, whose number does depend on the workers. A share is stored, so a run that is resumed
after a crash stops where it would have.
"""

from mcdist.engine.pilot_runner import saved_calls
from mcdist.executors.call_count import CallCount
from mcdist.store.ledger import Ledger, Point
from mcdist.store.track import Track

_CHECKS_SHARE = 1 / 20
_MIN_WORKERS = 4  # that can be checked, however small the budget is


def share_out(ledger: Ledger, points: list[Point], count: CallCount) -> None:
    """Give each of the unfinished `points` its allowance, unless they all have one, and leave the rest as spare."""
    if not (max_calls := ledger.record.target.max_calls) or not points:
        return
    tracks = [point.active_track for point in points]
    if not all(track.allowance for track in tracks):
        checks = max(int(_CHECKS_SHARE * max_calls), count.spent + _MIN_WORKERS * ledger.record.fingerprint.replay.n)
        share = max(max_calls - checks, 0) // len(points)
        for track in tracks:
            # A warm-up goes on from where it stopped. Any other pilot starts again, to suit the new share.
            earlier = saved_calls(track.pilot) if track.problem.facts.kind == "chain" else 0
            track.allowance = _whole_chunks(track), share + earlier
    count.spare = max(count.limit - count.spent - sum(map(_unspent, tracks)), count.spare * _CHECKS_SHARE / 4)


def _whole_chunks(track: Track) -> int:
    """The samples that a longer run keeps: it computes a short last chunk again."""
    return track.split(track.n)[0] * track.stride if track.plan else 0


def _unspent(track: Track) -> int:
    start, share = track.allowance or (0, 0)
    return share - (_whole_chunks(track) - start) * len(track.problem.variants) - saved_calls(track.pilot)


def forget_shares(ledger: Ledger) -> None:
    """Drop the allowances, so that the next session shares out a budget of its own."""
    for point in ledger.points:
        for track in point.tracks:
            track.allowance = None
