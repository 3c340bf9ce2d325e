"""A failure of the model: what it did, its own traceback, and the edit that mends a common slip."""

import re
import shlex
import signal
import subprocess
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mcdist.errors import InputError, ModelError
from mcdist.model.calls.underflow import USERS_ACTION
from mcdist.model.code.installed import is_mcdist_file
from mcdist.paths import PACKAGE

_NUMERICAL_ERRORS = (
    *("ArithmeticError", "FloatingPointError", "OverflowError", "ZeroDivisionError"),
    *("AssertionError", "LinAlgError", "RuntimeError", "ValueError"),
)


class ModelFault(ModelError):
    """A failure of the model: what it did wrong, advice, and its own traceback. Callers add where it happened.

    `kind` is the heading under which `skip_failures` counts it.
    """

    def __init__(self, what: str, advice: str = "", trace: str = "", kind: str = "") -> None:
        super().__init__(what, advice, trace)
        self.what, self.advice, self.trace, self.kind = what, advice, trace, kind

    def __str__(self) -> str:
        return f"{self.what}. {self.advice}".rstrip() + (f"\n{self.trace}" if self.trace else "")

    @property
    def is_numerical(self) -> bool:
        """Whether it is how an unstable scheme fails: with an overflow, a NaN, or a check of its own."""
        return isinstance(self, NotFinite) or self.kind in _NUMERICAL_ERRORS

    def at(self, where: str, advice: str = "") -> "ModelFault":
        """A copy that also says where the fault happened, with any further advice."""
        return ModelFault(f"{self.what} ({where})", f"{self.advice} {advice}".strip(), self.trace)


class NotFinite(ModelFault):
    """A NaN or an infinity in an output. `sample` is the first that has one, among those of its `Caller`."""

    sample = 0


class OutOfCalls(InputError):
    """Some work does not fit in what is left of `max_calls`."""

    def __init__(self, message: str = "max_calls leaves too few evaluations of the model. Raise it.") -> None:
        super().__init__(message)


def guarded(name: str, function: Callable[..., Any], /, *args: Any, **params: Any) -> Any:
    """Call the user's code, and raise its failure as a `ModelFault` whose traceback has no frame of mcdist's."""
    try:
        if action := USERS_ACTION.get():
            with np.errstate(under=action):
                return function(*args, **params)
        return function(*args, **params)
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        refusal = isinstance(error, InputError) and Path(frames[-1].filename).is_relative_to(PACKAGE / "streams")
        if refusal or isinstance(error, ModelFault):
            raise
        what = f"called sys.exit({error.code!r})" if isinstance(error, SystemExit) else f"raised {_brief(error)}"
        what, output = _program_failure(error) if isinstance(error, subprocess.CalledProcessError) else (what, "")
        what, trace = (_with_numpys_name(text) for text in (f"{name} {what}", output + users_traceback(error)))
        raise ModelFault(what, _advice(error), trace.rstrip(), type(error).__name__) from error


def users_traceback(error: BaseException) -> str:
    """The error's traceback as text, with only the user's frames; "" if there are none."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith("<frozen ") and not is_mcdist_file(frame.filename)
    ]
    lines = [*traceback.format_list(frames), *traceback.format_exception_only(error)]
    return "The model's traceback:\n" + "".join(lines).rstrip() if frames else ""


def _with_numpys_name(text: str, base: Any = np.random.Generator) -> str:
    """The text with "Generator" for the name of each of mcdist's subclasses, which mean nothing to the user."""
    for kind in base.__subclasses__():
        if kind.__module__.startswith("mcdist."):
            text = _with_numpys_name(re.sub(rf"\b{kind.__name__}\b", "Generator", text), kind)
    return text


def _brief(error: BaseException) -> str:
    first_line = str(error).partition("\n")[0].rstrip(".")
    return type(error).__name__ + (f": {first_line}" if first_line else "")


# For a method of `np.random` or `random` that a Generator lacks, the call that does the same.
_EQUIVALENTS = {
    name: edit
    for names, edit in (
        ("randn", "rng.standard_normal(size), with the shape as one tuple"),
        ("rand random_sample ranf sample", "rng.random(size), with the shape as one tuple"),
        ("randint randrange", "rng.integers(low, high), with endpoint=True if high may be drawn"),
        ("random_integers", "rng.integers(low, high, endpoint=True)"),
        ("expovariate", "rng.exponential(1 / rate)"),
        ("gauss normalvariate", "rng.normal(mu, sigma)"),
        ("lognormvariate", "rng.lognormal(mu, sigma)"),
        ("gammavariate", "rng.gamma(shape, scale)"),
        ("betavariate", "rng.beta(a, b)"),
        ("weibullvariate", "scale * rng.weibull(shape)"),
        ("paretovariate", "1 + rng.pareto(alpha)"),
        ("vonmisesvariate", "rng.vonmises(mu, kappa) % (2 * np.pi)"),
        ("binomialvariate", "rng.binomial(n, p)"),
        ("choices", "rng.choice(population, k, p=probabilities)"),
        ("getrandbits", "rng.integers(2**k)"),
    )
    for name in names.split()
}
_EQUIVALENTS["sample"] += "; or, for random.sample, rng.choice(population, k, replace=False)"
_WANTS_A_SEED = re.compile(
    r"random_state|cannot be used to seed|supported seed types|Cannot cast scalar from dtype\('O'\)"
)
_MAX_STDERR_LINES, _MAX_STDERR_CHARACTERS = 20, 4000


def _advice(error: BaseException) -> str:
    """The edit that works, if the error comes from using `rng` as another kind of generator."""
    if isinstance(error, AttributeError) and isinstance(error.obj, np.random.Generator):
        if error.name == "seed":
            return "Remove that line: rng is seeded already."
        if edit := _EQUIVALENTS.get(error.name or ""):
            return f"rng is a numpy.random.Generator: write {edit}. The global np.random and random work too."
    if isinstance(error, TypeError | ValueError) and _WANTS_A_SEED.search(text := str(error)):
        if "Generator" in text or "seed types" in text:
            keyword = "" if "seed types" in text else "random_state="
            return f"That call takes a seed, not a Generator: give it {keyword}int(rng.integers(2**32))."
        if "Cannot cast" in text:
            return "If that call was given rng as a seed, give it int(rng.integers(2**32))."
    return ""


def _program_failure(error: subprocess.CalledProcessError) -> tuple[str, str]:
    """How an external program ended, and the end of what it wrote about that."""
    command = error.cmd if isinstance(error.cmd, str) else shlex.join(map(str, error.cmd))
    stream, written = ("standard error", error.stderr) if error.stderr else ("output", error.output)
    text = (written.decode(errors="replace") if isinstance(written, bytes) else written or "")[-_MAX_STDERR_CHARACTERS:]
    lines = text.strip().splitlines()[-_MAX_STDERR_LINES:]
    last = f": {lines[-1].strip().rstrip('.')[:200]}" if lines else ""
    tail = "".join(f"\n  {line}" for line in lines)
    what = f"ran a program that ended {ending(error.returncode)}{last}"
    return what, f"The command: {command}\n" + (tail and f"The end of its {stream}:{tail}\n")


def ending(code: int) -> str:
    """Describe how a process ended, from a return code that is negative for a signal."""
    names = {-member.value: member.name for member in signal.Signals}
    if code in names:
        return f"with {names[code]}"
    # Windows reports a crash as a large status code, which is documented in hexadecimal.
    return f"with exit code 0x{code:X}" if code >= 2**30 else f"with exit code {code}"
