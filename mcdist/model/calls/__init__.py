"""Calling the user's model, and checking what it returns.

caller.py             `Caller`: one point's calls, and the failures that are skipped
outputs.py            from a return value to a checked matrix
output_faults.py      what is wrong with a return value
survey.py             labels and shapes that take several calls to learn
records.py            the fields of dicts, dataclasses and result objects
labels.py             aligning pandas outputs by label
indicators.py         the 0/1 outputs that stand for text, and for "is defined"
faults.py             a failure of the model, with its traceback and advice
underflow.py          keeping the user's setting for underflow to the user's code
global_generators.py  seeding `np.random`, `random`, Numba's and the model's own generators
numba_internals.py    the one use of Numba's private parts
naming.py             naming a draw after the variable that receives it
draws.py              watching a call, to show what one sample drew
rows.py               the samples' outputs, as a block carries them to the store
monitor.py            which chunk and which call are under way, and the count of evaluations
"""
