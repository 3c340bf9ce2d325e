"""Settings of the driver's interpreter that can change what a model does, and that no pickle of the model holds."""

import contextlib
import decimal
import pkgutil
import signal
import sys
import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mcdist.model.calls.underflow import users_settings
from mcdist.model.code.sources import Sources


@dataclass(frozen=True)
class ProcessState:
    """What a script sets up around its model, such as `np.seterr(over="raise")`, for a process that it has to itself.

    Attributes
    ----------
    handlers
        Those of timers' signals that the user's code has set.
    filters
        The filters of warnings, if any makes an error. Each has its category by name, which a worker may lack.
    script, arguments
        The driver's main file and `sys.argv`, for a process that the model spawns, which imports that file again.
    """

    handlers: dict[int, Any]
    floating_point: Any
    filters: list[tuple[Any, ...]]
    recursion_limit: int
    decimal_context: decimal.Context
    script: str | None
    arguments: list[str]

    @classmethod
    def of_this_process(cls, sources: Sources, with_handlers: bool) -> Self:
        """The present settings."""
        timers = [getattr(signal, name) for name in ("SIGALRM", "SIGVTALRM", "SIGPROF") if hasattr(signal, name)]
        own = {"__main__", *sources.modules} if with_handlers else set()
        handlers = {int(number): signal.getsignal(number) for number in timers}
        handlers = {number: found for number, found in handlers.items() if getattr(found, "__module__", None) in own}
        filters = [
            (action, text, f"{kind.__module__}:{kind.__qualname__}", *where)
            for action, text, kinds, *where in warnings.filters
            for kind in (kinds if isinstance(kinds, tuple) else [kinds])
        ]
        main = sys.modules["__main__"]
        is_package = getattr(getattr(main, "__spec__", None), "name", "").endswith(".__main__")  # as under -m mcdist
        return cls(
            handlers,
            {kind: action for kind, action in users_settings().items() if action not in ("call", "log")},
            filters if any(entry[0] == "error" for entry in filters) else [],
            sys.getrecursionlimit(),
            decimal.getcontext(),
            None if is_package else getattr(main, "__file__", None),
            list(sys.argv),
        )

    @property
    def makes_errors(self) -> bool:
        """Whether something is raised that would otherwise only warn."""
        return "raise" in self.floating_point.values() or any(
            action == "error" and kind.startswith("builtins:") for action, _, kind, *_ in self.filters
        )

    def apply(self) -> None:
        """Give this process, and its calling thread, these settings."""
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
        np.seterr(**self.floating_point)
        if self.filters:
            warnings.resetwarnings()
        for action, text, kind, module, line in self.filters:
            patterns = [getattr(pattern, "pattern", pattern) or "" for pattern in (text, module)]
            with contextlib.suppress(ImportError, AttributeError, ValueError):
                if action == "error" or kind.partition(":")[0] in sys.modules:
                    warnings.filterwarnings(action, patterns[0], pkgutil.resolve_name(kind), patterns[1], line, True)
        sys.setrecursionlimit(max(self.recursion_limit, sys.getrecursionlimit()))
        decimal.setcontext(self.decimal_context)
        if self.script:
            sys.argv[:] = self.arguments
