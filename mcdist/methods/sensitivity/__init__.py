"""Variance-based sensitivity analysis: the first-order and total Sobol' indices of an unchanged model.

method.py       `Sensitivity`: its refusals and its sizes
options.py      parsing the options
pilot.py        settling the inputs, the surrogate and the chunk size
draws.py        logging a model's draws, and finding those that every sample makes
inputs.py       from draws to named inputs: splitting, renaming and grouping
pick_freeze.py  calling the model on the matrices A, B, and A with one input from B
surrogate.py    a sparse polynomial whose own indices are known, as a control variate
fitting.py      fitting that polynomial to the pilot
terms.py        the columns whose means give the indices
indices.py      the estimates, their intervals and their warnings
"""
