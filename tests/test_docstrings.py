"""`help()` is the only manual that the wheel ships, so every public name has a full docstring whose example runs."""

import dataclasses
import doctest
import inspect
import re

import pytest

import mcdist as mc
from mcdist import laws


def public():
    """Every public function, class and method, and every property."""
    for module in (mc, laws):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                yield f"{module.__name__}.{name}", item
            for key, member in inspect.getmembers(item) if inspect.isclass(item) else ():
                is_ours = inspect.isroutine(member) and str(getattr(member, "__module__", "")).startswith("mcdist")
                if not key.startswith("_") and (is_ours or isinstance(member, property)):
                    yield f"{module.__name__}.{name}.{key}", member


PUBLIC = dict(public())
CALLABLE = {name: item for name, item in PUBLIC.items() if not isinstance(item, property)}
# Subclasses inherit their docstrings, so one example may serve several names.
EXAMPLES = {inspect.getdoc(item) or "": name for name, item in ({"mcdist": mc} | CALLABLE).items()}


def described(docstring, *titles):
    """The names that have an entry with some text under it, in those sections of a NumPy-style docstring."""
    sections = re.split(r"^([A-Z][\w ]+)\n-{3,}\n", docstring, flags=re.MULTILINE)
    text = "".join(body for title, body in zip(sections[1::2], sections[2::2], strict=True) if title in titles)
    entries = re.findall(r"^(\S.*)\n +\S", text, flags=re.MULTILINE)
    return {name.strip(" *") for entry in entries for name in entry.partition(" : ")[0].split(",")}


def faults(item):
    docstring = inspect.getdoc(item) or ""
    if not (inspect.isclass(item) and issubclass(item, Exception)):
        signature = inspect.signature(item)
        names = {name for name in signature.parameters if name != "self" and not name.startswith("_")}
        documented = described(docstring, "Parameters")
        yield from (f"{name} is no argument" for name in documented - names)
        documented |= described(docstring, "Attributes") if dataclasses.is_dataclass(item) else set()
        yield from (f"{name} is not documented" for name in names - documented)
        if (
            not inspect.isclass(item)
            and signature.return_annotation is not None
            and not described(docstring, "Returns")
        ):
            yield "what it returns is not documented"
    if "Examples\n--------\n" not in docstring or ">>> " not in docstring:
        yield "it has no example"


@pytest.mark.parametrize("name", CALLABLE)
def test_every_argument_and_result_is_documented_with_an_example(name):
    assert not list(faults(CALLABLE[name]))


def test_every_property_is_documented():
    assert not [name for name, item in PUBLIC.items() if not inspect.getdoc(item)]


def test_the_check_finds_what_is_missing():
    def careless(first, second, third) -> int:
        """Mentions second.

        Parameters
        ----------
        first, fourth : int
            Described.
        third : int
        """

    assert sorted(faults(careless)) == [
        "fourth is no argument",
        "it has no example",
        "second is not documented",
        "third is not documented",
        "what it returns is not documented",
    ]


@pytest.mark.parametrize("docstring", EXAMPLES, ids=EXAMPLES.values())
def test_examples_run_on_their_own(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    example = doctest.DocTestParser().get_doctest(docstring, {"__name__": "__main__"}, EXAMPLES[docstring], None, 0)
    result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted and not result.failed
