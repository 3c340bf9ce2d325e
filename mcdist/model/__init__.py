"""The user's model: declaring, loading, calling, probing and fingerprinting it, and sending it to workers.

experiment.py      `@experiment`
chain.py           `chain`
loading.py         from "FILE.py:NAME" to a model, and back
request.py         a model and its settings, checked against each other
calling.py         calling a model, and checking what it returns
labels.py          aligning pandas outputs by label
profile.py         one point's outputs and chunk size
row_dependence.py  whether the rows of one call are independent
probe.py           whether a model draws only from `rng`, and a replay by which to know it again
sources.py         the source code that a model reaches
code_changes.py    which of that code differs in meaning between two versions
fingerprint.py     what identifies a model in a store
serialization.py   the model as bytes, for workers that cannot see its files
"""
