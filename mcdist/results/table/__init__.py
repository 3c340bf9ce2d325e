"""A run as tables and sentences, which the terminal and the report share.

terminal.py   the run as text
rows.py       the rows of the estimates, with the digits that their errors support
overview.py   the rows that summarise a run with too many estimates to list
levels.py     the levels of a multilevel run
remarks.py    the title, and the diagnostics, warnings and notes under a table
names.py      what each estimate's name means
selection.py  a view of some of a run's points and outputs
grouping.py   many outputs estimated at the cost of one
"""
