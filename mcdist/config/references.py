"""References to models as text: "FILE.py:NAME" or "package.module:NAME"."""

import os


def split_reference(reference: str) -> tuple[str, str]:
    where, colon, name = reference.rpartition(":")
    if not colon or not all(part.isidentifier() for part in name.split(".")):
        return reference, ""
    return where, name


def is_file_reference(reference: str) -> bool:
    where = split_reference(reference)[0]
    return where.endswith(".py") or "/" in where or os.sep in where
