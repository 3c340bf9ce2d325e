"""The laws from which `cross-entropy` draws the standard normal inputs. Each can `draw`, and give `log_weights`.

gaussian_mixture.py  a Gaussian for each region
step_tilt.py         a tilt of the steps of a path
pieces.py            the pieces of an input's range on which that tilt is constant
step_axes.py         the axes along which it cuts a step of several draws
blend.py             a mixture of those
"""
