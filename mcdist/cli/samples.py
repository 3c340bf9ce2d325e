"""The work of the commands `samples` and `replay`."""

import sys
from typing import Any

from mcdist.cli.output import write
from mcdist.errors import InputError
from mcdist.invocation import param_flags
from mcdist.portability import shell_word
from mcdist.results import extreme_samples, kept_samples
from mcdist.results.run import Run, view_of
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


class Listing:
    """The samples of one point that are worth replaying."""

    def __init__(self, run: Run, point: dict[str, Any]) -> None:
        view = view_of(run)
        found = view.ledger.points[view.point_index(point)]
        try:
            self._extremes, self._failed = extreme_samples.extremes(found), extreme_samples.failed_samples(found)
        except InputError as error:
            raise InputError(f"Give the number of a sample, as in: mcdist replay STORE 0. {error}") from None
        flags = param_flags(point)
        print(f"To see one: mcdist replay {shell_word(run.store or '')} NUMBER{flags}", file=sys.stderr)

    def to_dict(self) -> dict[str, Any]:
        """As JSON values."""
        return {"extremes": self._extremes, "failed": self._failed}

    def __str__(self) -> str:
        lines = []
        for name, sides in self._extremes.items():
            for side, found in sides.items():
                listed = (f"{number} ({value:.6g})" for number, value in list(found.items())[:_SHOWN_EXTREMES])
                lines.append(f"{printable(name)}, {side}: {', '.join(listed)}")
        if self._failed:
            more = ", ... (see --json)" * (len(self._failed) > _SHOWN_FAILURES)
            lines.append(f"failed: {', '.join(map(str, self._failed[:_SHOWN_FAILURES]))}{more}")
        return "\n".join(lines) or "No sample failed, and only outputs of one number a sample are ranked."
