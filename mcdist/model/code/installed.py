"""Telling a library's files, and mcdist's, from the user's own."""

import csv
import functools
import os
import site
import sys
import sysconfig
from pathlib import Path

from mcdist.paths import PACKAGE


@functools.lru_cache(maxsize=256)
def is_mcdist_file(path: str) -> bool:
    """Whether a file is mcdist's own code. Its bundled examples count as the user's."""
    return Path(path).is_relative_to(PACKAGE) and not is_bundled_example(path)


def is_bundled_example(path: str) -> bool:
    """Whether a file is in the folder of example models that the wheel holds."""
    return "_jobs" in Path(path).parts


@functools.lru_cache(maxsize=4096)
def is_installed(path: str) -> bool:
    """Whether a file belongs to Python, or to a package that pip or a system put in place."""
    return in_site_packages(path) or target_record(path) is not None


@functools.lru_cache(maxsize=4096)
def in_site_packages(path: str) -> bool:
    roots = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")] + site.getsitepackages()
    parts = Path(path).parts
    return "site-packages" in parts or "dist-packages" in parts or any(map(Path(path).is_relative_to, roots))


def target_record(path: str) -> frozenset[str] | None:
    """If `pip install --target` put this file in place, the files of its distribution; and else None."""
    file = Path(os.path.abspath(path))
    for folder in file.parents:
        if found := _records(folder).get(file.relative_to(folder).as_posix()):
            return found
    return None


def _records(folder: Path) -> dict[str, frozenset[str]]:
    try:
        return _read_records(folder, folder.stat().st_mtime_ns) if str(folder) in map(os.path.abspath, sys.path) else {}
    except OSError:
        return {}


@functools.lru_cache(maxsize=64)
def _read_records(folder: Path, modified: int) -> dict[str, frozenset[str]]:
    """For each file that a distribution in `folder` lists as its own, all the files of that distribution."""
    found: dict[str, frozenset[str]] = {}
    for record in folder.glob("*.dist-info/RECORD"):
        rows = csv.reader(record.read_text(encoding="utf-8", errors="replace").splitlines())
        files = frozenset(row[0] for row in rows if row)
        found |= dict.fromkeys(files, files)
    return found
