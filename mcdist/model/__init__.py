"""The user's model: declaring, loading, calling, probing and fingerprinting it, and sending it to workers.

experiment.py        `@experiment`
run_setup.py         what a run adds to its copy of an experiment
chain.py             `chain`
scratch.py           `Scratch`, for external programs
signature.py         which arguments mcdist supplies, and which are parameters
objects.py           parameters that JSON cannot hold
loading.py           from "FILE.py:NAME" to a model, and back
request.py           a model and its settings, checked against each other
calls/               calling a model, seeding its global generators, and checking what it returns
formulas/            derived statistics, parsed and bound to its outputs
profile.py           what one point returns and draws
chunk_size.py        the chunk size that follows from that
declared_outputs.py  its controls, weights and ratios, matched to those outputs
row_dependence.py    whether the rows of one call are independent
probe.py             whether the seed fixes a model's samples
replay.py            a record of its outputs, by which to know it again
fingerprint.py       what identifies a model in a store
code/                the source code and the objects that a model reaches
shipping/            the model as bytes, for workers that cannot see its files
"""
