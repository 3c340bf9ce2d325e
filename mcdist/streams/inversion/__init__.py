"""Quantile functions: increasing maps from uniform or standard normal inputs, accurate in both tails.

spaces.py           the two kinds of input, and the maps between them
inverses.py         continuous laws
solved_inverses.py  those that have no closed form
discrete.py         discrete laws
cubics.py           tables that stand in for the slow ones
"""
