"""The public names, signatures, flags, keys and warning codes. `surface.txt` may gain lines, and never loses one."""

import inspect
from pathlib import Path

import mcdist as mc
from jobs.expectations import bridge
from mcdist import laws
from mcdist.cli.commands import app
from mcdist.methods import METHODS
from tests.support import ROOT, run, warning_codes
from tests.test_docstrings import described

# The verbs return these. Their constructors are no promise.
RETURNED = ("Run", "Sample", "Estimate", "EstimateWarning", "Experiment", "Comparison", "Projection", "Verification")
RETURNED += ("Submission",)


def signature(name, function):
    """A line for each parameter, so that adding one is no break."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name != "self" and not each.name.startswith("_"):
            position = f"{place}: " if each.kind <= each.POSITIONAL_OR_KEYWORD else ""
            stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
            simple = isinstance(each.default, int | float | str | tuple | None)
            default = "" if each.default is each.empty else f"={each.default!r}" if simple else "=..."
            yield f"{name}({position}{stars}{each.name}{default})"


def members(name, item, constructed=True):
    yield name
    if inspect.isclass(item) and not issubclass(item, Exception):
        yield from signature(name, item) if constructed else ()
        yield from (f"{name}.{key}" for key in described(inspect.getdoc(item), "Attributes"))
        for key, member in inspect.getmembers(item):
            if not key.startswith("_") and not hasattr(tuple, key):
                yield from members(f"{name}.{key}", member) if inspect.isfunction(member) else [f"{name}.{key}"]
    elif inspect.isfunction(item):
        yield from signature(name, item)


def keys(name, document):
    if isinstance(document, list):
        for element in document[:1]:
            yield from keys(f"{name}[]", element)
    elif isinstance(document, dict):
        for key, value in document.items():
            yield f"{name}.{key}"
            yield from keys(f"{name}.{key}", value) if key not in ("params", "versions") else ()


def details():
    """The keys of `details`, over the fixtures, which hold every kind of run, and the two kinds that they lack."""
    runs = [mc.load(store) for store in (ROOT / "tests" / "fixtures").glob("format-*/*/")]
    runs += [run(bridge, n=100, unrepeatable="value"), run(mc.chain([0.0, 0.0], noise), n=1, options={"warm_up": 0})]
    for estimate in (estimate for each in runs for estimate in each.to_dict()["estimates"]):
        named_by_user = ("coefficients", "importance", "failures")
        yield from keys("details", {key: None if key in named_by_user else x for key, x in estimate["details"].items()})


def noise(rng, state):
    return rng.random(state.shape)


def surface(folder):
    for module in (mc, laws):
        for name in module.__all__:
            yield from members(f"{module.__name__}.{name}", getattr(module, name), name not in RETURNED)
    for name, command in app.commands.items():
        yield from (
            f"mcdist {name} {flag}" for parameter in command.params for flag in parameter.opts if flag[0] == "-"
        )
    for name, method in METHODS.items():
        defaults = [*method.defaults.items(), *method.format_1_defaults.items()]  # which its stored runs keep
        yield from [f"method {name}", *(f"method {name} {key}={value!r}" for key, value in defaults)]
    yield from (f"warning {code}" for code in warning_codes())
    yield from details()
    stored = run(bridge, folder / "s", n=100, exceeds=9, histogram=True)
    yield from keys("json run", stored.to_dict())
    yield from (f"csv {column}" for column in stored.to_csv().partition("\n")[0].split(","))
    yield from (f"mcdist.Estimate.{name}" for name in vars(stored.estimate()) if not name.startswith("_"))
    yield from keys("json replay", mc.replay(stored, 0).to_dict() | {"draws": {}})
    yield from keys("json verify", mc.verify(folder / "s").to_dict())
    yield from keys("json dry-run", mc.project(bridge, rtol=0.1, seed=1, workers=0).to_dict())
    yield from keys("json compare", mc.compare(bridge, seed=1, workers=0).to_dict())


def test_the_surface_is_the_pinned_one(tmp_path):
    pinned, found = set(Path(__file__).with_name("surface.txt").read_text().splitlines()), set(surface(tmp_path))
    assert not pinned - found, "these promises are broken"
    assert not found - pinned, "these are new promises: add them to surface.txt, or make them private"
