"""Samplers and processes to call inside a model: what NumPy and SciPy lack.

Each draws only from the generator that it is given, and keeps no state between calls. Build an object once, outside
the model, when its arguments are fixed. SciPy is imported only by the calls that need it.

A *law* is a probability distribution. Wherever one is asked for, give a SciPy distribution, an `Inversion`,
`Rejection`, `Mixture`, `GaussianVector` or `Copula`, a function `f(rng, n)`, or a number. A draw is *steered* when the
run's `method` supplies the random numbers behind it, such as Sobol' points. Bad input raises `InputError`.

Stored format: a model's fingerprint lists the attributes of any object from this package that it holds, by name,
except those that start with `_` and are not callable. To rename such an attribute, or add one that holds a number or
text, would make every stored run that uses the class report a changed model.

law.py                 one interface over SciPy's distributions, functions and constants
inversion.py           `Inversion`
quantile_functions.py  the exact and the tabulated quantile functions that `Inversion` uses
rejection.py           `Rejection`
mixture.py             `Mixture`
gaussian.py            `GaussianVector`
proposal.py            `Proposal`, for importance sampling
chains.py              `Chain`, whose paths are simulated inside a model
finite_chain.py        `FiniteChain`, which adds exact answers from a transition matrix
transitions.py         the linear algebra of transition matrices
renewal.py             `Renewal`
goodness_of_fit.py     `check_sampler`
checks.py              checks of arguments, and of what users' functions return
copulas/               `Copula`, for correlated inputs
sums/                  rare values of sums
mcmc/                  kernels for `mcdist.chain`
"""

from mcdist.laws.chains import Chain
from mcdist.laws.copulas.copula import Copula
from mcdist.laws.finite_chain import FiniteChain
from mcdist.laws.gaussian import GaussianVector
from mcdist.laws.goodness_of_fit import check_sampler
from mcdist.laws.inversion import Inversion
from mcdist.laws.mcmc.kernels import Gibbs
from mcdist.laws.mcmc.metropolis import Independence, Metropolis
from mcdist.laws.mcmc.random_walk import RandomWalk
from mcdist.laws.mixture import Mixture
from mcdist.laws.proposal import Proposal
from mcdist.laws.rejection import Rejection
from mcdist.laws.renewal import Renewal
from mcdist.laws.sums.heavy_tails import asmussen_kroese
from mcdist.laws.sums.tilt_families import TiltFamily
from mcdist.laws.sums.tilting import TiltedSum

__all__ = [
    "Chain", "Copula", "FiniteChain", "GaussianVector", "Gibbs", "Independence", "Inversion", "Metropolis", "Mixture",
    "Proposal", "RandomWalk", "Rejection", "Renewal", "TiltFamily", "TiltedSum", "asmussen_kroese", "check_sampler",
]  # fmt: skip
