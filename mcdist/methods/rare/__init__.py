"""The rare-event methods. One pilot finds where the event lies, and either method is planned from it.

cross_entropy.py        importance sampling from a fitted proposal
weighted_run.py         its run with no event: means and quantiles under the proposal's weights
subset.py               subset simulation on fixed levels
base.py                 what the two share: refusals, pooling and the interval
score.py                the model as a function of standard normal inputs
pilot.py                the pilot: intermediate levels, then the design-point search, then the fit
aims.py                 the same pilot, aimed at a rare mean or a far quantile
loops.py                how many inputs a loop of no fixed length gets
sizes.py                how large each stage is, within any budget
intermediate_levels.py  adaptive subset simulation, which ends with failure samples
design_points.py        the search for failure regions that the score does not lead to
first_order.py          the search that takes the place of both under a small budget
outward_search.py       the search from widely spread inputs, where the output is flat
fitting/                cross-entropy iterations, and what the pilot has learnt
proposals/              the laws that are fitted
moves.py                the Markov moves of subset simulation
explanations/           which inputs matter, and the exceedance curve
pilot_warnings.py       the warnings that follow from what the pilot saw
"""
