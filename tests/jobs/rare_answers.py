"""The jobs on rare events, rare means and far quantiles, each with its true value. Benchmarks use them too."""

import itertools
import math

from jobs import queues, rare_means
from jobs import rare_events as jobs

ANSWERS = {
    "reactor": (jobs.margin, {"exceeds": 0}, 5.219639e-10),
    "normal sum": (jobs.normal_sum, {"exceeds": 100}, 7.619853e-24),
    "exponential sum": (jobs.exponential_sum, {"exceeds": 100}, 1.178450e-8),
    "pareto sum": (jobs.pareto_sum, {"exceeds": 1e6}, 2.000009e-9),
    "rp22": (jobs.rp22, {"below": 0}, 4.2073055e-3),
    "rp107": (jobs.rp107, {"below": 0}, 2.866516e-7),
    "rp111": (jobs.rp111, {"below": 0}, 8.03509e-7),
    "four-branch": (jobs.four_branch, {"below": 0}, 2.2227951e-3),
    "squared length": (jobs.squared_length, {"exceeds": 200}, 1.178450e-8),
    "bowl": (jobs.bowl, {"exceeds": 6}, 1.021429e-7),
    "load over strength": (jobs.load_over_strength, {"exceeds": 2}, 3.087850e-8),
    "decoy": (jobs.decoy, {"exceeds": 0}, 2.876382e-7),
}

# The jobs of jobs/rare_means.py, and the oscillator: each with its settings, and the true value of some estimates.
FAR = 0.999999
QUESTIONS = {
    "exp(5Z)": (rare_means.lognormal_mean, {"rtol": 0.01}, {"value": 268_337.2865}),
    "peak": (rare_means.peak, {"rtol": 0.01}, {"value": 1.0}),
    "Asian call": (rare_means.asian_call, {"rtol": 0.01}, {"value": 4.627075e-6}),
    "stop-loss": (rare_means.stop_loss, {"rtol": 0.01}, {"value": 4.982238e-9}),
    "total claims": (
        rare_means.total_claims,
        {"quantiles": FAR, "rtol": 0.005},
        {f"value:q{FAR}": 32.710341, f"value:es{FAR}": 34.052888, "value": 10.0},
    ),
    "lognormal loss": (
        rare_means.lognormal_loss,
        {"quantiles": FAR, "rtol": 0.005},
        {f"value:q{FAR}": 115.98076, f"value:es{FAR}": 143.79753, "value": math.exp(0.5)},
    ),
    "project length": (
        rare_means.project_length,
        {"quantiles": 0.99, "rtol": 0.005},
        {"value:q0.99": 8.718706, "value:es0.99": 9.926663},
    ),
    "defaults": (
        rare_means.defaults,
        {"quantiles": 0.999, "atol": 1},
        {"value:q0.999": 147, "value:es0.999": 183.26286, "value": 10.0},
    ),
    "oscillator": (jobs.oscillator, {"below": 0, "rtol": 0.01}, {"value": 9.13098e-6}),
}

# The jobs of jobs/queues.py, likewise.
PATHS = {
    "busy cycle": (queues.busy_cycle, {"exceeds": 19.5, "rtol": 0.05}, {"value": 1 / (2**20 - 1)}),
    "tandem": (queues.tandem, {"exceeds": 24.5, "rtol": 0.05}, {"value": 3.799910e-10}),
    "first passage": (queues.ornstein_uhlenbeck, {"exceeds": 5, "rtol": 0.05}, {"value": 3.890998e-5}),
}

# Problems of the event {output < 0}, to be run one replication at a time.
COSTLY = {
    "oscillator": (jobs.oscillator, 9.13098e-6),
    **{name: (ANSWERS[name][0], ANSWERS[name][2]) for name in ("rp107", "rp111", "four-branch")},
}


def counted_replications(model):
    """A one-replication model that calls `model`, and a function that tells how often it has been called."""
    calls = itertools.count()

    def replication(rng):
        next(calls)
        return model(rng, 1)[0]

    return replication, lambda: next(calls)
