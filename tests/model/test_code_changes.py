"""Which edits of a model count as changes."""

import pytest

import mcdist as mc
from mcdist.model.code.code_changes import changed_pieces
from tests.support import HERE, run

JOB = """
import numpy as np
import tools
from tools import shifted

RATE = 2.0


def model(rng, n, cap=50.0):
    draws = [rng.exponential(RATE, n) for turn in range(2)]
    low, high = np.min(draws, axis=0), np.max(draws, axis=0)
    return tools.limited(shifted(high - low), most=cap) + 0 * (low > 99)


if __name__ == "__main__":
    gap = 3
"""
TOOLS = """
import math

SHIFT, SPARE = 1.0, 2.0
FAR = 1e9
UNUSED = 7


def shifted(values):
    return values + SHIFT + _nothing(values)


def _nothing(values):
    return values > FAR


def limited(values, most):
    return values.clip(max=most)


def never_called(x):
    return math.sqrt(x) + UNUSED
"""


def refined_after(tmp_path, file, *edits):
    texts = {"job.py": JOB, "tools.py": TOOLS}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    run(f"{tmp_path}/job.py:model", tmp_path / "s", n=1000)
    for old, new in zip(edits[::2], edits[1::2], strict=True):
        assert old in texts[file]
        texts[file] = texts[file].replace(old, new)
    (tmp_path / file).write_text(texts[file])
    return mc.refine(tmp_path / "s", n=2000, **HERE)


@pytest.mark.parametrize(
    "edit",
    [
        ("job.py", "(rng, n, cap=50.0):", "(rng: np.random.Generator, n: int, cap: float = 50.0) -> np.ndarray:"),
        (
            "job.py",
            "RATE = 2.0",
            "from numpy.typing import NDArray\nRow = NDArray\nRATE: float = 2.0",
            "0):",
            "0) -> Row:",
        ),
        ("job.py", "    draws =", "    low: np.ndarray\n    draws: list ="),
        ("job.py", "draws", "lives", "for turn", "for _", "low", "gap"),
        ("job.py", "rng", "generator"),
        ("tools.py", "values", "x"),
        ("tools.py", "UNUSED = 7", "UNUSED = 7\nclass Failure(Exception): pass"),
        ("tools.py", "import math", "from __future__ import annotations\nimport math", "(values):", "(values: list):"),
        ("tools.py", "math.sqrt(x)", "math.log(x)", "UNUSED = 7", "UNUSED = 8"),
        ("tools.py", "import math", "import json, math\n\ndef report(x):\n    print(json.dumps(x))\n"),
    ],
)
def test_hints_local_names_and_unreached_neighbours_are_no_change(tmp_path, edit):
    result = refined_after(tmp_path, *edit)
    assert result.n == 2000 and "allowed_changes" not in result.history[-1]


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        (("job.py", "(low > 99)", "(high > 99)"), "model"),
        (("tools.py", "FAR = 1e9", "FAR = 1e8"), "tools.py"),
        (("tools.py", "values > FAR", "values >= FAR"), "_nothing in tools.py"),
        (("tools.py", "UNUSED = 7", "UNUSED = 7\nFAR *= 2"), "tools.py"),
        (("tools.py", "UNUSED = 7", "UNUSED = 7\nFAR = FAR + UNUSED"), "tools.py"),
    ],
)
def test_what_the_model_reaches_still_counts_where_the_replay_cannot_see_it(tmp_path, edit, named):
    with pytest.raises(mc.InputError, match=f"code changed in: {named}") as caught:
        refined_after(tmp_path, *edit)
    assert "other numbers" not in str(caught.value)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("def f(a, b): return a - b", "def f(a, b): return b - a"),
        ("def f(steps=1, k=2): return steps", "def f(k=1, steps=2): return k"),
        (
            "def f(): return g(a=1, b=2)\ndef g(a, b): return a - b",
            "def f(): return g(a=1, b=2)\ndef g(b, a): return b - a",
        ),
        ("def f(): return [a for a in a]", "def f(): return [b for b in b]"),
        ("def f():\n global a\n a = 1", "def f():\n global b\n b = 1"),
        ("def f():\n a = 1\n return eval('a')", "def f():\n b = 1\n return eval('a')"),
        ("@dataclass\nclass A:\n x: int = 1", "@dataclass\nclass A:\n x = 1"),
    ],
)
def test_renaming_hides_no_real_change(before, after):
    assert changed_pieces({"f": before}, {"f": after}, ["steps"]) == ["f"]


@pytest.mark.parametrize(
    ("model", "neighbour"),
    [
        ("def f(name): return getattr(tools, name)()", "def g(): return {}"),
        ("def f(): return tools.TABLE['g']()", "@register\ndef g(): return {}"),
        ("def f(): return h()\nfrom tools import g as h", "def g(): return {}"),
        ("def f(): return tools.TABLE[0]", "def fill(): TABLE.append({})\ndone = fill()"),
        ("def f(): return tools.g(1)", "@g.register\ndef _(x: T{}): return 0"),
        ("def f(): return tools.TABLE[0]()", "TABLE = [g]\ndef g(): return {}"),
    ],
)
def test_a_neighbour_that_is_reached_indirectly_counts(model, neighbour):
    before, after = ({"f": model, "tools.py": neighbour.format(value)} for value in (1, 2))
    assert changed_pieces(before, after, []) == ["tools.py"]
