"""Names in the code that are part of the stored format. A rename that fails here would break stored runs."""

import dataclasses
import json
from pathlib import Path

import numpy as np
from scipy import stats

import mcdist as mc
from mcdist import laws, methods  # noqa: F401  (methods registers its storable classes)
from mcdist.config.definition import Definition, Event, Facts
from mcdist.config.target import Target
from mcdist.model.code.sources import find_sources
from mcdist.model.fingerprint import Fingerprint
from mcdist.model.replay import Replay
from mcdist.stats import codec
from mcdist.store.lease import Lease, SubmittedDriver
from mcdist.streams.seeding import Stage
from mcdist.streams.trace import Trace
from mcdist.submission.driver_spec import DriverSpec

AS_JSON = (Definition, Facts, Event, Target, Fingerprint, Replay, Trace, Lease, SubmittedDriver, DriverSpec)
PINNED = json.loads(Path(__file__).with_name("stored_names.json").read_text())


def log_density(x):
    return -(x * x).sum(axis=1)


def holding_every_law():
    held = (
        laws.Inversion(stats.gamma(2.5)),
        laws.Inversion(cdf=lambda x: 1 - np.exp(-x * x), support=(0, np.inf)),
        laws.Inversion(stats.logser(0.5)),
        laws.Mixture([stats.norm(), 1.0]),
        laws.GaussianVector([0, 0], np.eye(2)),
        laws.Proposal(stats.norm(), stats.t(3), defensive=0.1, dimension=2),
        laws.Rejection(stats.norm(), where=lambda x: x > 0),
        laws.Renewal.poisson(2.0),
        laws.TiltedSum(stats.expon(), 5, exceeds=20),
        laws.FiniteChain([[0.5, 0.5], [0.2, 0.8]]),
    )
    return mc.experiment(lambda rng, n: held[0].sample(rng, n))


def using_every_kernel():
    walk, metropolis = laws.RandomWalk(log_density), laws.Metropolis(log_density, lambda rng, x: -x)
    return mc.chain(0.0, laws.Gibbs({0: walk, 1: laws.Independence(log_density, stats.t(3)), 2: metropolis}))


def stored_names():
    names = {cls.__name__: [field.name for field in dataclasses.fields(cls)] for cls in AS_JSON}
    names |= {name: list(attributes) for name, (_, attributes) in codec._CLASSES.items()}
    return names | {"stages": [f"{stage.name}={stage.value}" for stage in Stage]}


def fingerprint_labels():
    labels = (label for model in (holding_every_law(), using_every_kernel()) for label in find_sources(model).pieces)
    # What lies inside SciPy's own objects is not ours to keep.
    return sorted(label for label in labels if label.startswith("the value of") and ".dist" not in label)


def test_stored_fields_keep_their_names():
    assert stored_names() == PINNED["fields"], "a new field needs a default; then add it to stored_names.json"


def test_a_rare_events_plan_keeps_the_keys_of_its_data():
    result = mc.run(lambda rng, n: rng.normal(size=n), method="auto", exceeds=4, n=512, seed=1, workers=0)
    assert sorted(result._view.ledger.points[0].tracks[0].plan.data) == PINNED["data of auto's cross-entropy"]


def test_fingerprints_name_the_same_attributes_of_laws_and_kernels():
    assert fingerprint_labels() == PINNED["fingerprint labels"]
