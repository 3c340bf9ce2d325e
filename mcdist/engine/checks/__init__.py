"""The driver's checks of a model and of a stored run.

probing.py         the driver's own calls of the model, before a run
model_identity.py  recording a run's model, finding it again, and checking that it is the same
verifying.py       `verify`
"""
