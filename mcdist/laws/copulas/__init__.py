"""Correlated inputs: any marginals, joined by a Gaussian or a t copula.

copula.py     `Copula`
marginals.py  each kind of marginal as a quantile function of the normal score
student.py    the normal score of a Student variable
measures.py   a pair's correlation under each measure, as a function of the copula's parameter
matrices.py   reading a correlation matrix, converting it, and finding the nearest valid one
set_ups.py    a cache by value, for a model that builds its copula at every call
"""
