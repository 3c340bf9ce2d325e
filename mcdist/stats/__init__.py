"""Mergeable summaries, and the intervals and diagnostics made from them. NumPy and SciPy only, with no I/O.

summary.py           a block's summary, and the binary tree along which summaries merge
moments.py           means, centred moments and co-moments that cannot overflow
tails.py             each column's largest and smallest values
sketches/            mergeable histograms, and the quantiles that are read from them
tally.py             counts by name: of failures, and of a text output's labels
prefixes.py          the means of Sobol' nets at shorter lengths
chain_parts.py       the state, the acceptance counts and the thinned draws of Markov chains
codec.py             summaries to and from JSON and floats, and `@storable`
smooth_functions.py  means, ratios and differences, each with its gradient
delta_method.py      their standard errors, adjusted by control variates
intervals.py         Student, Clopper–Pearson and Bernstein intervals
diagnostics.py       skewness, heavy tails, few hits and effective sample size
mixing.py            autocorrelation time, split R-hat and drift of Markov chains
estimate.py          `Estimate` and `EstimateWarning`
"""
