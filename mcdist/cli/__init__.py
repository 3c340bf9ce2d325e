"""The `mcdist` command. It imports the verbs only when one is needed, so that `--help` is quick.

commands.py  the commands
flags.py     the settings of `config/settings.py` as flags, and back
output.py    results on standard output, and exit codes
samples.py   exporting kept samples, and listing those worth replaying
detached.py  announcing, watching and driving a submitted run
examples.py  listing, copying and running the example jobs
"""

import gc
import io
import os
import sys

from mcdist import invocation
from mcdist.cli.commands import app
from mcdist.errors import Error
from mcdist.executors.signals import Interrupted, Signals
from mcdist.portability import ACCELERATE_THREADS


def main() -> None:
    """Run the `mcdist` command, and turn errors and signals into exit codes."""
    invocation.on_command_line = True
    if sys.platform == "darwin":
        os.environ[ACCELERATE_THREADS] = "1"  # before NumPy is imported; only macOS 15 can set it later
    for stream in (sys.stdout, sys.stderr) if sys.platform == "win32" else ():
        if isinstance(stream, io.TextIOWrapper) and not (stream.isatty() or os.environ.get("PYTHONIOENCODING")):
            stream.reconfigure(encoding="utf-8", errors=stream.errors)  # or a file would lose what a code page lacks
    try:
        with Signals() as signals, signals.interruptible():
            app(prog_name="mcdist")
    except Interrupted:
        sys.exit(128 + (signals.received or 0))
    except Error as error:
        print(f"mcdist: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        gc.freeze()  # or the interpreter would spend a tenth of a second on taking its modules apart
