"""The method that runs Markov chains. The kernels that users call are in `laws/mcmc/`.

markov_chains.py    the method: its plan, and advancing a block of chains
warm_up.py          the pilot that tunes the kernels
history.py          which steps to leave out, and the moments of the rest
chain_estimates.py  estimates and intervals, from the spread between chains
convergence.py      the warnings on chains that have not mixed
"""
