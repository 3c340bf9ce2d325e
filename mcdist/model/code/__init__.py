"""The user's code and objects, as things to inspect.

sources.py       the source code that a model reaches
syntax.py        what a statement binds, mentions and imports
code_changes.py  which of that code differs in meaning between two versions
garbage.py       pausing the garbage collector while code is parsed or traced
installed.py     which files are a library's
digests.py       a fingerprint of any value
reachable.py     the random generators that a model keeps
"""
