"""Tracks with a plan and empty summaries, for testing the engine's parts without a model."""

import numpy as np

from mcdist.config.definition import Definition, Facts, Problem
from mcdist.estimators.plan import Plan
from mcdist.model.profile import Profile
from mcdist.stats.summary import Summary
from mcdist.store.track import Track

CHUNK = 10
PROBLEM = Problem(Definition("model", Facts()), {}, 1)


def planned_track(method="plain", history=True, min_n=0, chunk_size=CHUNK, **plan):
    track = Track(PROBLEM, history)
    profile = Profile((("value", ()),), chunk_size, 1.0, np.empty((1, 0)), np.empty((0, 2)), 2, min_n)
    track.plan = Plan(method, profile, chunk_size, **plan)
    return track


def store(track, block):
    track.blocks[block] = Summary(block.short or block.chunks * track.plan.chunk_size, 0.0, {})
