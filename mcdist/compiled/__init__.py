"""The code that Numba compiles for `generator="fast"`. It uses only exactly rounded operations, in a fixed order.

Only `loading.py` may be imported where Numba is not installed.

loading.py          finding Numba, and importing the other modules when they are needed
compiling.py        the decorators, and the cache of machine code
numba_internals.py  every use of Numba's private parts
elementary.py       log, exp, sin and cos
lanes.py            the generator's streams, and its uniform, exponential and normal numbers
continuous.py       the laws that are built on those
integers.py         integers in a range
multivariate.py     correlated normal vectors
normal_law.py       the normal distribution function and its inverse, for steered methods
inputs.py           Sobol' points, and the transposing of steered inputs
summary.py          a chunk's moments
"""
