"""The work of the commands `samples` and `replay`."""

import sys
from dataclasses import dataclass
from typing import Any

from mcdist.cli.output import write
from mcdist.errors import InputError
from mcdist.invocation import param_flags
from mcdist.portability import shell_word
from mcdist.results import extreme_samples, kept_samples
from mcdist.results.run import Run, view_of
from mcdist.results.sample import require_replayable
from mcdist.results.text import printable

_SHOWN_EXTREMES, _SHOWN_FAILURES = 5, 20


def export(run: Run, out: str | None, point: dict[str, Any]) -> None:
    """Write the kept samples to a file, or as CSV to standard output."""
    table = kept_samples.SampleTable(view_of(run), run.store, point)
    if out is not None:
        table.write(out)
        return write(out)
    for piece in filter(None, table.csv_pieces()):
        write(piece.removesuffix("\n"))


def list_samples(run: Run, params: dict[str, Any]) -> "Listing":
    """Find the samples worth replaying at the point that `params` picks, and say on standard error how to see one."""
    point = view_of(run).point(params)
    require_replayable(point)
    command = f"mcdist replay {shell_word(run.store or '')} NUMBER{param_flags(params)}"
    try:
        listing = Listing(extreme_samples.extremes(point), extreme_samples.failed_samples(point))
    except InputError as error:
        raise InputError(f"{error} To see any sample, give its number, from 0: {command}") from None
    print(f"To see one: {command}", file=sys.stderr)
    return listing


@dataclass(frozen=True)
class Listing:
    """The extreme and the failed samples of one point."""

    extremes: dict[str, dict[str, dict[int, float]]]
    failed: list[int]

    def to_dict(self) -> dict[str, Any]:
        """As JSON values."""
        return {"extremes": self.extremes, "failed": self.failed}

    def __str__(self) -> str:
        lines = []
        for name, sides in self.extremes.items():
            for side, found in sides.items():
                listed = (f"{number} ({value:.6g})" for number, value in list(found.items())[:_SHOWN_EXTREMES])
                lines.append(f"{printable(name)}, {side}: {', '.join(listed)}")
        if self.failed:
            more = ", ... (see --json)" * (len(self.failed) > _SHOWN_FAILURES)
            lines.append(f"failed: {', '.join(map(str, self.failed[:_SHOWN_FAILURES]))}{more}")
        return "\n".join(lines) or "No sample failed, and no output is ranked: only scalar ones are."
