"""Every example in the README and the manual runs, and every link leads somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Installing and testing are what .ci/run itself does, in a fresh clone.
SET_UP = re.compile(r"(make|pip install|git clone)\b.*")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def script(page):
    """The page as one program: its files are saved, its shell blocks are run, its Python shares a namespace."""
    for language, text in blocks(page):
        if saved := re.match(r"# (\S+\.(py|toml|csv))\n", text):
            yield f"open({saved[1]!r}, 'w', encoding='utf-8').write({text!r})"
        elif language == "sh" and (lines := [line for line in text.splitlines() if not SET_UP.match(line)]):
            yield f"__import__('subprocess').run(['bash', '-euc', {chr(10).join(lines)!r}], check=True)"
        elif language == "python":
            yield text


@pytest.mark.parametrize("page", [page for page in PAGES if list(script(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(script(page)))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    if page.name == "README.md":
        shown = next(text for language, text in blocks(page) if language == "text")
        assert all(line in done.stdout for line in shown.splitlines() if "CPU time" not in line), done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), flags=re.MULTILINE)
            assert anchor in {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_warning_code_is_explained():
    source = "".join(path.read_text() for path in (ROOT / "mcdist").rglob("*.py"))
    codes = set(re.findall(r'EstimateWarning\(\s*"([a-z-]+)"', source))
    assert len(codes) > 10
    pages = "".join(
        (ROOT / "docs" / f"{name}.md").read_text() for name in ("intervals", "rare-events", "chains", "multilevel")
    )
    rows = "".join(re.findall(r"^\| `[^|]*", pages, flags=re.MULTILINE))
    assert not {code for code in codes if f"`{code}`" not in rows}
