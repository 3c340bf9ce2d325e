"""What a rare-event run reports beside its probability.

importance.py   each input's share in causing the event
input_names.py  the names of those inputs
exceedance.py   the exceedance curve
"""
