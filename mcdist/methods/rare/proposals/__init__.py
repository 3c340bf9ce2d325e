"""The laws from which `cross-entropy` draws the standard normal inputs. Each can `draw`, and give `log_weights`.

gaussian_mixture.py  a Gaussian for each region
step_tilt.py         one tilt for every step of a path
blend.py             a mixture of those
"""
