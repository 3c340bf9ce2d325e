"""The plots that a run has. The report and `Run.plot` draw the same ones, in the same order.

catalogue.py      which plots a run gets: first the answer, then the diagnostics
figure.py         `Plot`, and drawing plots as a figure or as SVG
marks.py          bands, rows of intervals, axes and labels, for all plots
distributions.py  histograms with their quantiles, fan charts, and a chain's posteriors
means.py          curves of an array's means, and the probabilities of labels
events.py         exceedance curves, and what drives a rare event
indices.py        Sobol' indices
levels.py         the differences between the levels of a multilevel run
sweeps.py         curves and heat maps over a sweep's parameters
sweep_layout.py   which parameter goes along the axis, and which tell the lines apart
diagnostics.py    convergence, the fall of the error, and the agreement of chains
"""
