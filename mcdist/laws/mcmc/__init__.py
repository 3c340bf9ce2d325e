"""Markov kernels, each of which moves a whole batch of chains. The method that runs them is in `methods/mcmc/`.

kernels.py      `Metropolis`, `Independence` and `Gibbs`
random_walk.py  `RandomWalk`, and its adaptation during the warm-up
state.py        a batch of chains, and the handling of array and dict states
"""
