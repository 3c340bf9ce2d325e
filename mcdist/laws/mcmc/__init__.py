"""Markov kernels, each of which moves a whole batch of chains. The method that runs them is in `methods/mcmc/`.

kernels.py          `Kernel`, the base class, and `Gibbs`
metropolis.py       the acceptance rules, `Metropolis` and `Independence`
random_walk.py      `RandomWalk`
adaptation.py       how it learns the size and the shape of its steps
population.py       its moves in the warm-up's first stage, from differences between chains
fitted_proposal.py  the independence proposal that the warm-up fits for it
batch.py            a batch of chains, and the settings of its kernels
densities.py        log-densities that are written for one chain
state.py            the handling of array and dict states
"""
