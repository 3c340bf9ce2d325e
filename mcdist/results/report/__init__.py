"""A run as HTML: one self-contained page, or a table for a notebook. Everything of the user's is escaped.

page.py        the sections, in their order
answer.py      the answer in large figures, and why `auto` chose its method
provenance.py  how to reproduce the run
markup.py      tables, figures and the style sheet
"""
