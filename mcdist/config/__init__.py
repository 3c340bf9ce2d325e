"""What users give us, parsed once into frozen values: settings, job files and sweeps.

settings.py       every setting, declared once with its type, its flag and its help
job_file.py       TOML job files
definition.py     what a run estimates (`Definition`), and the same at one point and seed (`Problem`)
target.py         when a run is done: its size, its tolerance and its budgets
sweep.py          parameters, grids and lists of points
sweep_table.py    points from a CSV file or a workbook, in any locale
sweep_columns.py  a table's label columns and totals
workbook.py       the cells of an .xlsx file
quantities.py     counts, percentages, durations and ranges, from text
values.py         parameters, from text and to JSON
references.py     the syntax of "FILE.py:NAME"
text_files.py     reading users' files, in any encoding
limits.py         the stated limits on input
"""
