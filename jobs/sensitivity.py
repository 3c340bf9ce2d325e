"""Which inputs matter: models whose Sobol' indices are known.

Try: mcdist run sensitivity.py:ishigami --method sensitivity --atol 0.005
"""

import numpy as np


def ishigami(rng, n, a=7.0, b=0.1):
    """Ishigami's function, where z acts only with x.

    By default the first-order indices of x, y and z are 0.313905, 0.442411 and 0, and the total indices are 0.557589,
    0.442411 and 0.243684. Try --method sensitivity --atol 0.005.
    """
    x, y, z = rng.uniform(-np.pi, np.pi, (3, n))
    return np.sin(x) + a * np.sin(y) ** 2 + b * z**4 * np.sin(x)


def g_function(rng, n, a=(0, 1, 4.5, 9, 99, 99, 99, 99)):
    """Sobol's g-function, a product of kinked factors.

    The larger its a, the less an input matters. By default the first-order indices are 0.716192, 0.179048, 0.023676,
    0.007162 and four of 0.000072. The total indices are 0.787144, 0.242198, 0.034317, 0.010460 and four of 0.000105.
    Try --method sensitivity --atol 0.005.
    """
    product = np.ones(n)
    for weight in a:
        u = rng.random(n)
        product *= (np.abs(4 * u - 2) + weight) / (1 + weight)
    return product
