"""What users give us, parsed once into frozen values: settings, job files and sweeps.

settings.py     every setting, declared once with its type, its flag and its help
job_file.py     TOML job files
definition.py   what a run estimates (`Definition`), and the same at one point and seed (`Problem`)
target.py       when a run is done: its size, its tolerance and its budgets
sweep.py        parameters, grids and lists of points
sweep_table.py  points from a CSV file, in any locale
values.py       numbers, durations and parameters, from text and to JSON
references.py   the syntax of "FILE.py:NAME"
text_files.py   reading users' files, in any encoding
limits.py       the stated limits on input
"""
