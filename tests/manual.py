"""The pages of the manual, each as one program."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from tests.support import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# Installing and testing are what .ci/run itself does, in a fresh clone.
_SET_UP = re.compile(r"(make|pip install|git clone)\b.*")
_BLOCK = re.compile(r"^(<!-- numbers vary.*?-->\n)?```(\w+)\n(.*?)^```$", flags=re.MULTILINE | re.DOTALL)
_SEPARATOR = "\n=== the next example ===\n"


class Example(NamedTuple):
    code: str
    shown: str = ""  # the text block that follows it
    numbers_vary: bool = False  # a pilot may amplify another CPU's rounding


def examples(page):
    """A block that starts with a file's name saves that file. The page's Python shares a namespace."""
    found = []
    for varies, language, text in _BLOCK.findall(page.read_text()):
        if saved := re.match(r"# (\S+\.(py|toml|csv))\n", text):
            found.append(Example(f"open({saved[1]!r}, 'w', encoding='utf-8').write({text!r})"))
        elif language == "sh":
            if lines := "\n".join(line for line in text.splitlines() if not _SET_UP.match(line)):
                found.append(Example(f"__import__('subprocess').run(['bash', '-euc', {lines!r}], check=True)"))
        elif language == "python":
            found.append(Example(text))
        else:
            assert language == "text" and found and not found[-1].shown, f"{page.name} has a block that nothing runs"
            found[-1] = found[-1]._replace(shown=text, numbers_vary=bool(varies))
    return found


def printed_by(page, folder):
    """What each example prints."""
    between = f"\nprint(end={_SEPARATOR!r}, flush=True)\n"
    (folder / "page.py").write_text(between.join(example.code for example in examples(page)))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "COLUMNS": "80"}
    options = {"cwd": folder, "env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "page.py"], start_new_session=True, **options) as program:
        try:
            printed, said = program.communicate(timeout=280)
        finally:
            with contextlib.suppress(ProcessLookupError):  # what an example that failed left in the background
                os.killpg(program.pid, signal.SIGKILL)
    assert program.returncode == 0, printed + said
    return printed.split(_SEPARATOR)


def shows(example, printed):
    """Whether the lines that the page shows were printed, in that order."""

    def lines(text):
        text = re.sub(r"CPU time: \S+ \w+", "", text)
        if example.numbers_vary:
            text = re.sub(r"-?\d[\d.,]*(e[+-]?\d+)?", "0", text)
        return [line.split() for line in text.splitlines()]

    rest = iter(lines(printed))
    return all(line in rest for line in lines(example.shown))
