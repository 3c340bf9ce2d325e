"""Large Monte Carlo batches on Dask and Zarr: resumable, refinable, and the same to the last bit.

Write a NumPy function `model(rng, n)` that returns n samples, and give it to `run`. It estimates the mean of each
output, with an interval, or else with a warning that says why the interval may not hold.

- `run`, `resume` and `refine` compute; `submit` and `cancel` do so detached; `graph` gives a `dask.delayed`.
- `load`, `merge`, `replay` and `verify` work on stored runs; `compare` and `project` run only pilots.
- `experiment` declares controls, weights, ratios and bounds; `chain` declares a Markov chain.
- `laws` holds samplers and processes to call inside a model, and `Scratch` runs an external program from one.

Those names and the types that they return are public. Every other module is private, and the docstring of each package
lists its files.

Examples
--------
>>> import mcdist as mc
>>> def quarter_circle(rng, n):
...     return 4 * (1 - rng.random(n) ** 2) ** 0.5
>>> run = mc.run(quarter_circle, rtol=1e-3, seed=1, workers=0)
>>> round(run.estimate().value, 2)
3.14
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0"
__all__ = [
    "ClusterError", "Comparison", "Error", "Estimate", "EstimateWarning", "Experiment", "InputError", "ModelError",
    "Projection", "Run", "Sample", "Scratch", "StoreError", "Submission", "Verification", "cancel", "chain", "compare",
    "experiment", "graph", "laws", "load", "merge", "project", "refine", "replay", "resume", "run", "submit", "verify",
]  # fmt: skip

# Where each name is found, if not in `api`.
_HOMES = {
    "errors": ("Error", "InputError", "ModelError", "ClusterError", "StoreError"),
    "model.chain": ("chain",),
    "model.experiment": ("experiment", "Experiment"),
    "model.scratch": ("Scratch",),
    "stats.estimate": ("Estimate", "EstimateWarning"),
}

if TYPE_CHECKING:
    from mcdist import laws
    from mcdist.api import cancel, compare, graph, load, merge, project, refine, replay, resume, run, submit, verify
    from mcdist.engine.checks.verifying import Verification
    from mcdist.errors import ClusterError, Error, InputError, ModelError, StoreError
    from mcdist.model.chain import chain
    from mcdist.model.experiment import Experiment, experiment
    from mcdist.model.scratch import Scratch
    from mcdist.results.pilot_results import Comparison, Projection
    from mcdist.results.run import Run
    from mcdist.results.sample import Sample
    from mcdist.stats.estimate import Estimate, EstimateWarning
    from mcdist.submission.driver_spec import Submission
else:

    def __getattr__(name: str) -> Any:
        """Load a name on first use, so that `mcdist --help` and a worker import only what they need."""
        if name == "laws":
            return importlib.import_module("mcdist.laws")
        if name not in __all__:
            raise AttributeError(f"module 'mcdist' has no attribute {name!r}")
        home = next((home for home, names in _HOMES.items() if name in names), "api")
        return getattr(importlib.import_module(f"mcdist.{home}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
