"""Mergeable histograms, and the quantiles and expected shortfalls that are read from them.

sketch.py              the histogram of independent samples
quantiles.py           its quantiles, with intervals from order statistics
weighted.py            the histogram of samples that have weights, or come from a design
weighted_quantiles.py  its quantiles, with intervals from the error of the distribution function
"""
