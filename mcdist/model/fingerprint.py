"""What identifies a model in a store: its code, where it came from, and a replay of its outputs."""

import importlib
import platform
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from mcdist.model.replay import Replay

# Each release of NumPy that changed a random stream, with a pattern that finds the affected laws in source code.
_CHANGED_STREAMS = {(2, 5): "binom|bernoulli|multinomial"}


@dataclass(frozen=True)
class Fingerprint:
    """What identifies a model in a store.

    `references` says where to load the model again, as "FILE.py:NAME" or "module:NAME": relative to the store, then in
    full. `bound` holds what `functools.partial` has bound to it, as parameters are held; format 1 lacks that. `seeded`
    names the global generators that it was seen to use.

    Stored format: the names of these fields. A new one needs a default.
    """

    references: tuple[str, ...]
    source: str
    pieces: dict[str, str]
    replay: Replay
    versions: dict[str, str]
    bound: dict[str, Any] | None = None
    seeded: tuple[str, ...] = ()

    def upgrade_explains(self, replay: Replay, versions: dict[str, str]) -> bool:
        """Whether the same code may give `replay` under these `versions` only because a random stream changed."""
        if not stream_changes([self.versions, versions]):
            return False
        releases = sorted(tuple(map(int, re.findall(r"\d+", used["numpy"])[:2])) for used in (self.versions, versions))
        changed = (laws for release, laws in _CHANGED_STREAMS.items() if releases[0] < release <= releases[1])
        is_known = any(re.search(laws, text) for laws in changed for text in self.pieces.values())
        return self.replay.starts_like(replay) or (is_known and self.replay.resembles(replay))

    def version_changes(self) -> list[str]:
        """A phrase for each library whose installed version differs from the stored one."""
        now = library_versions()
        return [f"{name} {old} is now {now.get(name)}" for name, old in self.versions.items() if old != now.get(name)]


def library_versions() -> dict[str, str]:
    """The versions of the software that a random stream, or a model sent to a worker, depends on."""
    libraries = {name: importlib.import_module(name).__version__ for name in ("mcdist", "numpy", "scipy")}
    return {"python": platform.python_version(), **libraries}


def stream_changes(versions: Iterable[dict[str, str]]) -> str:
    """Name the versions of NumPy and SciPy that differ, as in "NumPy 2.4.6 and 2.5.0"; "" if none do.

    These are the libraries whose random streams may change between versions.
    """
    listed = list(versions)
    used = {name: list(dict.fromkeys(entry[name.lower()] for entry in listed)) for name in ("NumPy", "SciPy")}
    return ", and ".join(f"{name} {' and '.join(found)}" for name, found in used.items() if len(found) > 1)
