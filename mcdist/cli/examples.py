"""The example jobs that ship with the package: listing, copying and running them."""

import inspect
import re
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mcdist as mc
from mcdist.cli.flags import given_settings
from mcdist.errors import InputError, did_you_mean
from mcdist.model.experiment import Experiment
from mcdist.model.loading import import_file
from mcdist.paths import PACKAGE
from mcdist.portability import shell_word

# An example's docstring gives its flags. Either it names what is rare, as in "With --exceeds 0, the probability is",
# or it has a sentence such as "Try -n 400." or "Try --method multilevel --option parameter=steps --atol 0.05."
_EVENT = re.compile(r"With --(exceeds|below|quantiles|method)\s+(-?\d+(?:\.\d+)?(?:e-?\d+)?|auto)")
_TRY = re.compile(r"Try (-.*?)\.(?:\s|$)")

_STOPS = {"n", "rtol", "atol"}


@dataclass(frozen=True)
class Example:
    """An example model: its file, its name there, its docstring, and the settings with which to run it."""

    file: Path
    function: str
    about: str
    flags: dict[str, str]

    @property
    def name(self) -> str:
        return f"{self.file.stem}:{self.function}"

    def command(self, folder: Path) -> str:
        """The command line that runs this example from its file in `folder`."""
        flags = (f"{'-' if key == 'n' else '--'}{key} {value}" for key, value in self.flags.items())
        return f"mcdist run {shell_word(f'{folder / self.file.name}:{self.function}')} {' '.join(flags)}"


def folder() -> Path:
    """The folder of the example jobs: inside the package in a wheel, or beside it in a clone."""
    return PACKAGE / "_jobs" if (PACKAGE / "_jobs").is_dir() else PACKAGE.parent / "jobs"


def catalogue() -> list[Example]:
    """Import the example files, and list their public models that have a docstring."""
    examples = []
    for file in sorted(folder().glob("*.py")):
        for function, model in vars(import_file(file)).items():
            leading = list(inspect.signature(model).parameters)[:2] if inspect.isfunction(model) else []
            is_plain_model = leading == ["rng", "n"] or leading[:1] == ["seed"]
            if not function.startswith("_") and (is_plain_model or isinstance(model, Experiment)) and model.__doc__:
                about = inspect.cleandoc(model.__doc__)
                examples.append(Example(file, function, about, _flags(about)))
    return examples


def _flags(docstring: str) -> dict[str, str]:
    """The flags with which to run an example, without their dashes."""
    if event := _EVENT.search(docstring):
        return {event[1]: event[2], "method": "auto", "rtol": "0.02"}
    if advice := _TRY.search(docstring):
        return dict(re.findall(r"--?(\w+) (\S+)", advice[1]))
    return {"n": "1e6"}


def find(name: str) -> Example:
    """The one example that is called `name`, given as FUNC or FILE:FUNC."""
    examples = catalogue()
    matches = [example for example in examples if name.replace(".py:", ":") in (example.name, example.function)]
    if len(matches) > 1:
        names = ", ".join(match.name for match in matches)
        raise InputError(f'Several examples are called "{name}". Name one: {names}.')
    if not matches:
        close = did_you_mean(name, (example.function for example in examples))
        hint = close if "?" in close else "List them with: mcdist examples"
        raise InputError(f'There is no example "{name}". {hint}')
    return matches[0]


def listing() -> str:
    """The list of examples by file, as text."""
    lines, file = [], None
    for example in catalogue():
        lines += [f"{(file := example.file).name}"] if example.file != file else []
        summary = textwrap.shorten(example.about.splitlines()[0], 52, placeholder="...")
        lines.append(f"  {example.function:<26}{summary}")
    lines += ["", "Run one with: mcdist examples NAME --run", "Copy them with: mcdist examples --copy FOLDER"]
    return "\n".join(lines)


def copy(files: list[Path], destination: Path) -> None:
    """Copy the files to `destination`. Nothing is copied if that would overwrite a file that differs."""
    try:
        for file in files:
            if (target := destination / file.name).exists() and target.read_bytes() != file.read_bytes():
                raise InputError(f"{target} exists and differs, so nothing was copied. Give another folder.")
        destination.mkdir(parents=True, exist_ok=True)
        for file in files:
            (destination / file.name).write_bytes(file.read_bytes())
    except OSError as error:
        raise InputError(f"{destination} cannot be written: {error.strerror}. Give another folder.") from None


def run(example: Example, place: Path, settings: dict[str, Any]) -> Any:
    """Run an example from its file in the folder `place`, with `settings` over its own."""
    own: dict[str, Any] = dict(example.flags)
    if "option" in own:
        own |= given_settings({"options": (own.pop("option"),)})
    if settings.keys() & _STOPS:
        own = {key: value for key, value in own.items() if key not in _STOPS}
    print(example.about, file=sys.stderr)
    return mc.run(f"{place / example.file.name}:{example.function}", **own | settings)
