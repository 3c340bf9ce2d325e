"""The rare-event methods. One pilot finds where the event lies, and either method is planned from it.

cross_entropy.py        importance sampling from a fitted mixture
subset.py               subset simulation on fixed levels
base.py                 what the two share: refusals, pooling and the interval
score.py                the model as a function of standard normal inputs
pilot.py                the pilot: intermediate levels, then the design-point search, then the mixture's fit
intermediate_levels.py  adaptive subset simulation, which ends with failure samples
design_points.py        the search for failure regions that the score does not lead to
gaussian_mixture.py     the proposal, and how it is refitted
moves.py                the Markov moves of subset simulation
importance.py           each input's share in causing the event
input_names.py          the names of those inputs
exceedance.py           the exceedance curve
pilot_warnings.py       the warnings that follow from what the pilot saw
"""
