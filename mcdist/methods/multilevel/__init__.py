"""Multilevel Monte Carlo (Giles 2008) over one parameter of an unchanged model.

method.py      `Multilevel`
options.py     the options: the parameter, a list of levels, and their cost
hierarchy.py   the levels of a plan, their lanes and their chunks
pilot.py       settling the levels, their costs, the first stable one and the coupling
trials.py      the pilot's calls of the model
coupling.py    which inputs of a fine level make each input of the coarse one
generators.py  the generators that give two levels those inputs
matching.py    the couplings that two levels' draws allow
sampling.py    calling the model at a level, or at two, and summarising that
statistics.py  each level's mean, variance and extremes, for every estimate
decay.py       fitting the decay of the differences' means
bias.py        the rates of convergence, and the bias that the finest level leaves
allocation.py  which levels to use next, and how many samples each needs
estimates.py   the estimates, with their intervals, warnings and details
"""
