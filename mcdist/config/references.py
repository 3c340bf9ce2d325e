"""References to models as text: "FILE.py:NAME" or "package.module:NAME"."""

import os


def split_reference(reference: str) -> tuple[str, str]:
    """Split a reference into its file or module, and its name, which is "" if it has none."""
    where, colon, name = reference.rpartition(":")
    if not colon or not all(part.isidentifier() for part in name.split(".")):
        return reference, ""
    return where, name


def is_file_reference(reference: str) -> bool:
    """Whether a reference names a file, and not a module."""
    where = split_reference(reference)[0]
    return where.endswith(".py") or "/" in where or os.sep in where
