"""Reading users' files, in the encodings that editors and spreadsheets save. No other module reads them."""

import codecs
import importlib.util
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from mcdist.config.limits import MAX_FILE_BYTES
from mcdist.errors import InputError

_NOT_WESTERN = re.compile(r"[\ufffdƒ†‡ˆ‹›˜¤¦¨¯¸]|[¡-ÿ]{4}|\b[À-ÿ]{3}\b|[a-zA-Z][‚„…•‰¹³£¥][a-z]|[a-z][ŠŽŒŸ‚]")
_BOMS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}


def read_bytes(path: Path) -> bytes:
    """The file's content, checked against the limit on size."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES >> 20} MiB. Move data to a file of its own.")
    return data


def read_text(path: Path, python: bool = False) -> str:
    """The file's text with plain newlines. `python` honours a source file's own coding line."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive. Save it as text, such as CSV.")
    encoding = next((name for name, marks in _BOMS.items() if data.startswith(marks)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = importlib.util.decode_source(data) if python and encoding == "utf-8" else data.decode(encoding)
    except (UnicodeError, SyntaxError):
        # The code page matters only if an undecodable byte is used, which `refuse_unreadable` checks.
        text = data.decode(encoding, errors="replace")
        if python:
            refuse_unreadable(path, text)
        elif encoding == "utf-8":
            text = _as_windows_1252(data, text) or text
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _as_windows_1252(data: bytes, as_utf8: str) -> str | None:
    """The text as Windows saves it in western countries, unless it then looks like another code page's.

    Cyrillic, Greek and East Asian text come out as long runs of accents. The letters of DOS and of the Macintosh
    come out as rare signs, or as punctuation inside a word.
    """
    text = data.decode("cp1252", errors="replace")
    is_partly_utf8 = re.search(r"[^\x00-\x7f\ufffd]", as_utf8) and len(text) - len(as_utf8) > as_utf8.count("\ufffd")
    return None if is_partly_utf8 or _NOT_WESTERN.search(text) else text


def refuse_unreadable(path: Path, used: str) -> None:
    """Raise if `used`, the part of a file's text that matters, held a byte that was not valid UTF-8."""
    for line in used.splitlines():
        if "\ufffd" in line:
            raise InputError(
                f"{path} is neither UTF-8 nor Windows-1252, and its code page is ambiguous in: "
                f"{line.strip()[:80]}. Save it as UTF-8."
            )


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file. An error quotes the line at fault, with a hint."""
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = str(error).rpartition("line ")[2].partition(",")[0]
        line = text.split("\n")[int(place) - 1].strip() if place.isdigit() else ""
        quoted = f": {line[:80]}" if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{quoted}. {_toml_hint(line)}") from None
    for key, value in document.items():
        refuse_unreadable(path, f"{key} = {value!r}")
    return document


def _toml_hint(line: str) -> str:
    if "\\" in line:
        return "Write paths with / or inside 'single quotes'."
    if set(line) & set("“”‘’«»"):
        return 'Use straight quotes (").'
    if "\u00a0" in line or "\u202f" in line:
        return "Replace its non-breaking spaces with plain ones."
    return "Numbers take a decimal point (0.5), and text takes quotes."
