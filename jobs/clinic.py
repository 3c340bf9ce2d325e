"""A SimPy model as its author would write it: a seed, the `random` module, and a dataclass of results.

It needs SimPy: pip install simpy

Try: mcdist run clinic.py:clinic -n 400 --sweep doctors=2:4:1
"""

import random
from dataclasses import dataclass


@dataclass
class Totals:
    patients: int = 0
    waited: int = 0
    minutes_waiting: float = 0.0


def clinic(seed, doctors=2, minutes_between=6.0, minutes_each=8.0, warm_up=600.0, length=3000.0):
    """A clinic with Poisson arrivals and exponential visits: the M/M/c queue.

    Returns rates over `length` minutes after a warm-up. By Erlang's C formula, with the defaults 8/15 of the patients
    wait. So there are 10 patients an hour, of whom 5.33333 wait, and the queue's mean length is 1.06667. Try -n 400.
    """
    import simpy

    random.seed(seed)
    env, totals = simpy.Environment(), Totals()
    desk = simpy.Resource(env, capacity=doctors)

    def patient():
        arrived = env.now
        with desk.request() as turn:
            yield turn
            if warm_up <= env.now:  # counting by the start of the visit leaves nobody half counted
                totals.patients += 1
                totals.waited += env.now > arrived
                totals.minutes_waiting += env.now - arrived
            yield env.timeout(random.expovariate(1 / minutes_each))

    def arrivals():
        while True:
            yield env.timeout(random.expovariate(1 / minutes_between))
            env.process(patient())

    env.process(arrivals())
    env.run(until=warm_up + length)
    hourly = {"patients": 60 * totals.patients / length, "waited": 60 * totals.waited / length}
    return {"hourly": hourly, "queue": totals.minutes_waiting / length}
