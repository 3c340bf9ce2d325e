"""Random streams: seeding them, observing a model's draws, and steering those draws.

To steer is to hand the model a `Generator` whose draws are inverse distribution functions of inputs that a method
chose. That is how an unchanged model runs on Sobol' points, or under an importance-sampling proposal.

seeding.py          one independent stream for every seed, stage, lane and chunk
fast.py             the compiled generator
sharing.py          drawing once for many points of a sweep
observed.py         generators that count, log or edit a model's draws, for the probes
steering.py         the steered generator, which gives each draw its inputs
inverse_draws.py    its methods, one for each of NumPy's laws
composite_draws.py  those for vectors and mixtures, which version 1.0 did not steer
inversion/          the quantile functions behind both
categories.py       inputs of their own for the rare categories of a weighted choice
arguments.py        sizes and parameters, read as NumPy reads them
trace.py            the record of which draws are steered
tracing.py          the probe that finds which draws can be steered without bias
recording.py        the generator that this probe hands to the model
sobol_nets.py       scrambled Sobol' points; their intervals are made in `methods/sobol.py`
scipy_internals.py  every use of SciPy's private parts
"""
