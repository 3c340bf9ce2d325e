"""The sampling methods: one file or one folder each, registered by a line in `METHODS` below.

base.py        `Method`, with its extension points
chunks.py      the chunks, blocks and pilot calls that a method is given
plain.py       independent samples
antithetic.py  mirrored pairs
lhs.py         Latin hypercubes
stratified.py  a grid of strata, with proportional or Neyman allocation
sobol.py       scrambled Sobol' nets, and the interval from their spread
steered.py     what the methods that supply the model's inputs share
rare/          cross-entropy and subset simulation, and the pilot that they share
mcmc/          Markov chains
sensitivity/   Sobol' indices of the model's inputs
multilevel/    multilevel Monte Carlo over a time step or a mesh
auto/          choosing a method by trials
trial.py       a short run of a plan, within a pilot
samples.py     keeping a block's samples, and computing one again
estimates.py   the estimates at a point, by whichever method ran there
"""

from mcdist.errors import InputError, did_you_mean
from mcdist.methods.antithetic import Antithetic
from mcdist.methods.auto.method import Auto
from mcdist.methods.base import Method
from mcdist.methods.lhs import LatinHypercube
from mcdist.methods.mcmc.markov_chains import MarkovChains
from mcdist.methods.multilevel.method import Multilevel
from mcdist.methods.plain import Plain
from mcdist.methods.rare.cross_entropy import CrossEntropy
from mcdist.methods.rare.subset import Subset
from mcdist.methods.sensitivity.method import Sensitivity
from mcdist.methods.sobol import Sobol
from mcdist.methods.stratified import Stratified

METHODS: dict[str, Method] = {
    "plain": Plain(),
    "antithetic": Antithetic(),
    "lhs": LatinHypercube(),
    "stratified": Stratified(),
    "sobol": Sobol(),
    "cross-entropy": CrossEntropy(),
    "subset": Subset(),
}
AUTO = METHODS["auto"] = Auto(dict(METHODS))
# These come after "auto", which chooses among the ways to estimate a mean from independent samples.
METHODS["chain"] = MarkovChains()
METHODS["sensitivity"] = Sensitivity()
METHODS["multilevel"] = Multilevel()


def method_named(name: str) -> Method:
    """Look up a method in `METHODS`. An unknown name is refused, with a suggestion."""
    if not isinstance(name, str) or name not in METHODS:
        raise InputError(f'There is no method "{name}". {did_you_mean(name, METHODS)}')
    return METHODS[name]
