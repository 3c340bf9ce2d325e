"""Sending a model to workers.

serialization.py  `SerializedModel`: packing and unpacking
pickler.py        what cloudpickle needs help with: code, global generators, large arrays and ctypes
process_state.py  the interpreter's settings that go with it
blob.py           its bytes, held once
importer.py       the user's modules on a worker
"""
