"""The cross-entropy method (Rubinstein 1997): draw from a proposal, and refit it to the weighted hits.

hits.py       what the pilot has learnt, and a proposal's hits
mixture.py    fitting a Gaussian mixture
surrogate.py  fitting it to a surrogate of the score, under a small budget
tilt.py       fitting a tilt of a path's steps
"""
