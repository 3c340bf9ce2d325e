"""Showing a run: its estimates, tables, plots and report.

run.py               `Run`, the public object
view.py              the read-only view from which everything here is made
table/               tables and sentences, and the run as text
text.py              numbers and columns as text
plots/               the plots
report/              the HTML page
reproduction.py      the commands that reproduce a run
export.py            CSV, pandas and xarray
kept_samples.py      the kept samples as tables
extreme_samples.py   the numbers of the highest, the lowest and the failed samples
sample.py            `Sample`: one sample, replayed
chain_draws.py       a chain's draws, for ArviZ
driver_state.py      who drives a run, and how far it has got
progress_display.py  progress on standard error
pilot_results.py     `Comparison` and `Projection`
"""
