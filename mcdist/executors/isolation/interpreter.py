"""A new interpreter that is sent a model, and talks to this process through a pipe."""

import subprocess
import sys
from multiprocessing import connection
from typing import Any

from mcdist.executors.spawning import die_with_parent, kill_tree, spawn
from mcdist.model.calls.monitor import Monitor
from mcdist.model.scratch import remove_scratch_folders
from mcdist.portability import from_handle, to_handle


class Interpreter:
    """Runs `main()` of `module`, which calls `join_parent`. It shares the monitor, and inherits the open `files`."""

    def __init__(self, module: str, monitor: Monitor, *files: int | None) -> None:
        self.pipe, theirs = connection.Pipe()
        with theirs:
            own = [theirs.fileno(), to_handle(monitor.descriptor)]
            handles = [*own, *(to_handle(file) for file in files if file is not None)]
            self._process = spawn(module, *own, handles=handles, stdin=subprocess.DEVNULL)
        self.pid = self._process.pid

    def exit_code(self) -> int | None:
        """How it ended, negative for a signal; or None if it is running."""
        return self._process.poll()

    def wait(self) -> int:
        """Wait for it to end, and return its exit code."""
        return self._process.wait()

    def kill(self) -> None:
        """Kill it and every process that it has started, and remove their scratch folders."""
        ended = [self.pid]
        if self.exit_code() is None:
            ended += kill_tree(self.pid)
            self.wait()
        self.pipe.close()
        remove_scratch_folders(pids=ended)


def join_parent() -> Any:
    """In the new interpreter: install the shared monitor, and return the pipe to the parent."""
    die_with_parent()
    pipe, monitor = map(int, sys.argv[1:])
    del sys.argv[1:]  # a model that parses arguments must not see these
    Monitor(from_handle(monitor)).install()
    return getattr(connection, "PipeConnection", connection.Connection)(pipe)  # Windows has a class of its own
