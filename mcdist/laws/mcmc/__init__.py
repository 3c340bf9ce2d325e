"""Markov kernels, each of which moves a whole batch of chains. The method that runs them is in `methods/mcmc/`.

kernels.py      `Kernel`, the base class, and `Gibbs`
metropolis.py   the acceptance rules, `Metropolis` and `Independence`
random_walk.py  `RandomWalk`, and its adaptation during the warm-up
state.py        a batch of chains, and the handling of array and dict states
"""
