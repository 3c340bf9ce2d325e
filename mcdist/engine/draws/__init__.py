"""What the driver does about the time that random draws take.

lockstep.py  keeping a sweep's points in step, so that they share their draws
advice.py    saying once that the fast generator exists
"""
