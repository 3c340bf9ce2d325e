"""Derived statistics: formulas in the outputs, such as "sqrt(mean((estimate - theta)**2))".

A formula is data. It is parsed into a tree of the operations listed here, and is never run as code.

syntax.py      from text to a tree
operations.py  the arithmetic, with its derivatives
names.py       finding the outputs, labels and parameters that a formula names
expansion.py   rewriting a formula as a smooth function of the means of some terms
compiled.py    `Formulas`: the terms of each sample, and the functions of their means
"""
