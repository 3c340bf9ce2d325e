"""Results on standard output, and exit codes."""

import contextlib
import json
import os
import sys
from collections.abc import Callable
from typing import Any

from mcdist.errors import Error

_BUDGET_EXHAUSTED = 3


def emit(result: Any, flags: dict[str, Any]) -> None:
    """Print a result as JSON, CSV or text, as the flags ask."""
    if flags.get("json"):
        text = json.dumps(result.to_dict(), allow_nan=False)
    elif flags.get("csv"):
        text = result.to_csv().rstrip("\n")
    elif flags.get("all"):
        from mcdist.results.run import view_of
        from mcdist.results.table.terminal import run_table

        text = run_table(view_of(result), in_full=True)
    else:
        text = str(result)
    write(text)


def write(text: str) -> None:
    """Print text on standard output, escaping what its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def quietly(verb: Callable[[], Any]) -> Any:
    """Call `verb` with standard output sent to standard error, so that a model's prints stay out of the result."""
    del sys.argv[1:]  # or a model that parses arguments would take ours for its own
    sys.stdout.flush()
    result_stream = os.dup(1)
    os.dup2(2, 1)
    try:
        return verb()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os.dup2(result_stream, 1)
        os.close(result_stream)


def finish(verb: Callable[[], Any], flags: dict[str, Any]) -> None:
    """Run a verb that drives a run, print what it finished, and exit with the code for how it ended."""
    try:
        run = quietly(verb)
    except Error as error:
        if error.run is not None and error.exit_code == 1 and (error.run.n or flags.get("json")):
            from mcdist.results.run import view_of
            from mcdist.results.table.terminal import run_table

            for_program = flags.get("json") or flags.get("csv")
            run = error.run
            emit(run if for_program else run_table(view_of(run), run.store, reported=str(error)), flags)
        raise
    emit(run, flags)
    if run.status == "budget-exhausted":
        if flags.get("json") or flags.get("csv"):
            print(f"mcdist: {run.notes[0]}", file=sys.stderr)
        sys.exit(_BUDGET_EXHAUSTED)
