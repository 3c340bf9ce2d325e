"""The driver: it plans blocks, runs pilots, tests the stopping rule and retries lost work. Also merging and verifying.

launch.py          starting, resuming or refining a run, with every refusal before the first write
saving.py          taking the store for a session, and what is saved however that ends
session.py         one session of a driver: commits, progress and errors, until the target is met
driver.py          the loop that keeps a window of tasks in flight
pilot_runner.py    runs one pilot's rounds of calls
track_runner.py    brings one track to its target: first its pilot, then its blocks
block_planner.py   which blocks to compute next
stopping_rule.py   whether a tolerance is met, and at which sizes that is tested
budget.py          dividing `max_calls` between the checks and the points
retry_policy.py    whether and how a lost task is retried, and when the model is held at fault
progress.py        what a session tells its listener
dry_run.py         the pilots of `compare` and `project`
graph.py           the blocks of `graph`
keeping.py         bounding the kept samples in the driver's memory, and announcing their size
merging.py         `merge`
checks/            probing a model, checking that it is a run's own, and `verify`
draws/             sharing draws between the points of a sweep, and advice on their cost
"""
