"""Calling the model so that it cannot harm its caller: its global state is put back, and a hang or a crash is survived.

host.py          `Host`: where the model is called, in this process or in a supervised one
supervisor.py    time-outs and crashes, call by call
supervised.py    the process in which those calls are made
interruption.py  cutting a call short in this process, when the time budget is over
twin.py          a process that repeats a slow model's first call at the same time
fork.py          starting and killing a fork
interpreter.py   starting and killing a new interpreter, which takes its place on macOS and Windows
"""
