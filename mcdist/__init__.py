"""Large Monte Carlo batches on Dask and Zarr: resumable, refinable, and the same to the last bit."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0.dev0"

# Names load on first use, so that `mcdist --help` and a worker import only what they need.
_HOMES = {
    "mcdist.api": (
        "run",
        "resume",
        "refine",
        "submit",
        "cancel",
        "load",
        "merge",
        "verify",
        "compare",
        "project",
        "graph",
    ),
    "mcdist.errors": ("Error", "InputError", "ModelError", "ClusterError", "StoreError"),
    "mcdist.model.chain": ("chain",),
    "mcdist.model.experiment": ("experiment",),
    "mcdist.results.run": ("Run",),
    "mcdist.stats.estimate": ("Estimate",),
}

__all__ = [
    "ClusterError",
    "Error",
    "Estimate",
    "InputError",
    "ModelError",
    "Run",
    "StoreError",
    "cancel",
    "chain",
    "compare",
    "experiment",
    "graph",
    "laws",
    "load",
    "merge",
    "project",
    "refine",
    "resume",
    "run",
    "submit",
    "verify",
]

if TYPE_CHECKING:
    from mcdist import laws
    from mcdist.api import cancel, compare, graph, load, merge, project, refine, resume, run, submit, verify
    from mcdist.errors import ClusterError, Error, InputError, ModelError, StoreError
    from mcdist.model.chain import chain
    from mcdist.model.experiment import experiment
    from mcdist.results.run import Run
    from mcdist.stats.estimate import Estimate
else:

    def __getattr__(name: str) -> Any:
        if name == "laws":
            return importlib.import_module("mcdist.laws")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(home), name)
        raise AttributeError(f"module 'mcdist' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
