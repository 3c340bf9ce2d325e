"""Parsing while the garbage collector hands control to other code that parses, as another thread may."""

import ast
import contextlib
import gc

import pytest

from mcdist.model.code.syntax import parse_python
from tests.support import assert_near, run


@contextlib.contextmanager
def interrupted():
    def parse(*_):
        ast.parse("x = 1")

    thresholds = gc.get_threshold()
    gc.callbacks.append(parse)
    gc.set_threshold(20)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(parse)


def normal(rng, n):
    shock = rng.standard_normal(n)
    return shock + 1


def test_a_run_reads_its_code_and_formulas_all_the_same():
    formula = "mean(value)" + " + 0 * mean(value)" * 10
    with interrupted():
        found = run(normal, n=4096, derived={"same": formula}).estimate("same")
    assert_near(found, 1)


@pytest.mark.parametrize("collects", [True, False])
def test_the_collector_is_left_as_it_was_found(collects):
    (gc.enable if collects else gc.disable)()
    try:
        parse_python("x = 1")
        with pytest.raises(SyntaxError):
            parse_python("x = ")
        assert gc.isenabled() == collects
    finally:
        gc.enable()
