"""Whether mcdist was called from the command line or from Python, and messages in the words of each.

Messages are written, and stored, with flags and commands. `worded` turns those into keywords and calls for Python.
"""

import re
import shlex
from typing import Any

from mcdist.portability import shell_word

on_command_line = False  # `cli.main` sets it

# The flags that `worded` knows, by what they take: nothing, a value, or NAME=VALUE.
_SWITCHES = "overwrite|allow-changes|histogram|skip-failures"
_VALUED = (
    "rtol|atol|max-n|max-calls|max-time|timeout|exceeds|below|method|model|store|sweep|cluster|workers|log|manifest"
    "|outputs"
)
_DICTS = {"-p": "params", "--option": "options", "--baseline": "baseline", "--exceeds": "exceeds"}
_PATH = r"(?:'[^']*'|\"[^\"]*\"|[^\s'\"])+"
_COMMAND = re.compile(rf"mcdist (resume|show|cancel|verify) ({_PATH})((?: --(?:chunk|point|lane) \d+)*)")
_WORD_START = r"(?<![^\s(])"
# Each pattern with its replacement. They apply in this order, so the special forms of a flag come before its usual one.
_RULES = (
    (r"\bmcdist (resume|run|submit|replay)\b", r"mc.\1"),
    (
        rf"{_WORD_START}--(undefined|unrepeatable) ((?:'[^']*'|\"[^\"]*\")+)",
        lambda match: f"{match[1]}={shlex.split(match[2])[0].split(',')}",
    ),
    (
        rf"{_WORD_START}--(undefined|unrepeatable) ([^\s,]*[^\s,.;)](?:,[^\s,]*[^\s,.;)])*)",
        lambda match: f"{match[1]}={match[2].split(',')}",
    ),
    (
        rf"{_WORD_START}--option (\w+)=([\d.e+-]+(?:,[\d.e+-]*\d)+)",
        lambda match: f'options={{"{match[1]}": [{match[2].replace(",", ", ")}]}}',
    ),
    (rf"{_WORD_START}--option (parameter|cost)=([\w^]+)", r'options={"\1": "\2"}'),
    (
        rf"{_WORD_START}({'|'.join(_DICTS)}) ([\w.]+)=(-?[\w.+-]*\w)",
        lambda match: f'{_DICTS[match[1]]}={{"{match[2]}": {match[3]}}}',
    ),
    (rf"{_WORD_START}--(method|generator) (auto|numpy|fast)\b", r'\1="\2"'),
    (rf"{_WORD_START}--keep\b( N)?", lambda match: "keep=N" if match[1] else "keep=True"),
    (rf"{_WORD_START}--scheduler(?![\w-])", "client="),
    (rf"{_WORD_START}--model FILE.py:FUNC", "model=..."),
    (rf"{_WORD_START}--({_SWITCHES})\b", lambda match: f"{match[1].replace('-', '_')}=True"),
    (
        rf"{_WORD_START}(?:--({_VALUED})|-(n))\b(?: (\d[\w.]*\b|PATH|STORE|SECONDS))?",
        lambda match: (match[1] or match[2]).replace("-", "_") + (f"={match[3]}" if match[3] else "="),
    ),
    (r"see --json", "see run.notes"),
)


def worded(message: str) -> str:
    """The message for this caller. Only its first line is ours: what follows may be the model's own output."""
    if on_command_line or ("-" not in message and "mcdist " not in message):
        return message
    first, newline, rest = message.partition("\n")
    first = _COMMAND.sub(_as_call, first)
    for pattern, replacement in _RULES:
        first = re.sub(pattern, replacement, first)
    return first + newline + rest


def param_flags(params: dict[str, Any]) -> str:
    """The flags that give these parameters, each after a space."""
    return "".join(f" -p {shell_word(f'{name}={value}')}" for name, value in params.items())


def _as_call(command: re.Match[str]) -> str:
    verb, path, flags = command.groups()
    keywords = "".join(f", {name}={value}" for name, value in re.findall(r"--(\w+) (\d+)", flags))
    is_bare = not path.startswith(("'", '"'))  # and so may have Windows' backslashes
    return f"mc.{'load' if verb == 'show' else verb}({path if is_bare else shlex.split(path)[0]!r}{keywords})"
