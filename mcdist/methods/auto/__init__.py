"""`auto`: a trial of each method that applies, and a run of the best. No clock is read, so the choice is reproducible.

method.py      `Auto`, which turns the choice into a plan
trials.py      which trials are run, and how large they are
candidates.py  a method's trial, and whether two of them disagree
ranking.py     which candidate is best, and why, in words
"""
