"""The method that runs Markov chains. The kernels that users call are in `laws/mcmc/`.

markov_chains.py    the method, which advances a block of chains
chain_plan.py       its pilot, and the plan that results
inspection.py       what a few trial steps show of a chain
layout.py           the options, and the numbers of chains and lanes
warm_up.py          the stages of the pilot that tunes the kernels
search.py           its first stage, which runs until the chains agree
tuning.py           its second stage, which settles the kernel
rounds.py           one of its rounds, on the workers
agreement.py        its tests of whether the chains agree
diagnosis.py        what it says if they do not
history.py          which steps to leave out, and the moments of the rest
chain_estimates.py  estimates and intervals, from the spread between chains
chain_quantiles.py  quantiles and their errors
convergence.py      the warnings on chains that have not mixed
"""
