"""What a run learns about its model, and carries with it."""

import math
from dataclasses import dataclass, field
from typing import Any

from mcdist.config.definition import Definition
from mcdist.config.target import Target
from mcdist.stats.summary import floor_power

_BUDGET_PER_PROBE_ROW, _MIN_PROBE_ROWS = 256, 8


@dataclass
class RunSetup:
    """What one run adds to its copy of an experiment. It travels to the workers with the model.

    Attributes
    ----------
    definition, target
        What the run estimates, and when it stops.
    objects, parameter_code
        The values of the `Opaque` parameters by name and digest, and the functions and classes that those hold.
    declared
        The `Experiment` as the user gave it. Only the driver has it.
    workers
        The number of local workers that the run was asked to use, if it was given one.
    seeded, generators
        The names of the global generators that are seeded for each call, and this process's handle on them.
    copies_parameters
        Whether each call gets fresh copies of the lists, dicts and arrays among the parameters.
    needs_process
        Whether the model needs the main thread of a process, as one that sets an alarm or starts a pool does.
    resists_signals
        Whether it may hang where no signal can stop it: in compiled code, another program, or under a bare `except`.
    is_compiled
        Whether it calls compiled code of its own, or another program.
    uses_threads
        Whether it may rely on threads or pools that were started before the run.
    call_seconds
        How long the probe's call took.
    is_confirmed
        Whether the model as it is sent has already been seen to give the driver's numbers on this machine.
    points
        How many points the run has.
    calls
        The `CallCount` of the command that is driving the run. Only the driver has it.
    """

    definition: Definition | None = None
    target: Target = field(default_factory=Target)
    objects: dict[tuple[str, str], Any] = field(default_factory=dict)
    parameter_code: list[Any] = field(default_factory=list)
    declared: Any = None
    workers: int | None = None
    seeded: set[str] = field(default_factory=set)
    generators: Any = None
    copies_parameters: bool = False
    needs_process: bool = False
    resists_signals: bool = False
    is_compiled: bool = False
    uses_threads: bool = False
    call_seconds: float = 0.0
    is_confirmed: bool = False
    points: int = 1
    calls: Any = None

    @property
    def is_fast(self) -> bool:
        """Whether the run uses the compiled generator."""
        return self.definition is not None and self.definition.is_fast

    @property
    def probe_rows(self) -> float:
        """The most samples that a check may ask for in one call, so that the checks take little of `max_calls`."""
        if not self.target.max_calls:
            return math.inf
        return max(floor_power(self.target.max_calls / (_BUDGET_PER_PROBE_ROW * self.points)), _MIN_PROBE_ROWS)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"parameter_code": [], "declared": None, "generators": None, "calls": None}
