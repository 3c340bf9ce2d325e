"""Running an external program from a model."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from mcdist.errors import InputError
from mcdist.portability import process_group

_MAX_SEED = 2**31 - 1


class Scratch:
    """A folder and a seed for one replication of an external program. Use it in a `with` block, inside the model.

    The folder is new and empty, so replications that run side by side never share a file. It is made in the system's
    temporary folder (`TMPDIR`), and is removed when the block ends.

    Parameters
    ----------
    rng : numpy.random.Generator or int
        The model's generator, or its seed.

    Attributes
    ----------
    folder : pathlib.Path
        The folder, for the program's input and output files.
    seed : int
        The seed to give the program. It is from 1 to 2**31 - 1, which even a C `int` holds.

    Examples
    --------
    >>> import sys
    >>> import mcdist as mc
    >>> program = "import random, sys; random.seed(sys.argv[1]); print(random.random())"
    >>> def simulate(rng):
    ...     with mc.Scratch(rng) as scratch:
    ...         return float(scratch.run(sys.executable, "-c", program, scratch.seed))
    >>> mc.run(simulate, n=10, seed=1, workers=0).n
    10
    """

    folder: Path

    def __init__(self, rng: np.random.Generator | int) -> None:
        if not isinstance(rng, np.random.Generator | int | np.integer):
            raise InputError(f"Scratch takes the model's rng or its seed, not {rng!r}.")
        # From the raw stream, which no method steers.
        word = rng.bit_generator.random_raw() if isinstance(rng, np.random.Generator) else rng
        self.seed = 1 + int(word) % _MAX_SEED

    def __enter__(self) -> Self:
        self.folder = Path(tempfile.mkdtemp(prefix=f"mcdist-scratch-{_host()}-{process_group()}-{os.getpid()}-"))
        return self

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def run(self, *command: object, stdin: str = "", env: Mapping[str, object] | None = None) -> str:
        """Run a program in the folder, and wait for it. No shell is involved.

        Parameters
        ----------
        *command : str, path or number
            The program and its arguments. A relative path to the program starts from the working folder; any other
            starts from the scratch folder.
        stdin : str, optional
            Its standard input.
        env : dict, optional
            More environment variables.

        Returns
        -------
        str
            Its standard output.

        Raises
        ------
        subprocess.CalledProcessError
            If its exit code is not 0. mcdist reports that code, the command, and the end of its standard error.

        Examples
        --------
        >>> import mcdist as mc
        >>> with mc.Scratch(1) as scratch:
        ...     _ = (scratch.folder / "input.txt").write_text("42")
        ...     scratch.run("cat", "input.txt")
        '42'
        """
        words = [str(word) for part in command for word in (part if isinstance(part, list | tuple) else [part])]
        if words and os.path.dirname(words[0]) and os.path.exists(program := os.path.expanduser(words[0])):
            words[0] = os.path.abspath(program)
        environment = os.environ | {name: str(value) for name, value in (env or {}).items()}
        options: Any = {"cwd": self.folder, "env": environment, "capture_output": True, "errors": "replace"}
        return str(subprocess.run(words, input=stdin, text=True, check=True, **options).stdout)


def remove_scratch_folders(group: int | None = None, pids: Collection[int] = ()) -> None:
    """Remove the folders that a killed process group, or these killed processes, have left."""
    with contextlib.suppress(OSError):
        for folder in Path(tempfile.gettempdir()).glob(f"mcdist-scratch-{_host()}-*-*-*"):
            its_group, its_pid = folder.name.split("-")[3:5]
            if its_group == str(group) or its_pid in map(str, pids):
                shutil.rmtree(folder, ignore_errors=True)


def _host() -> str:
    """Part of a folder's name, since several hosts may share a temporary folder."""
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"
