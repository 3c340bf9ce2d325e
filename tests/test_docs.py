"""Every example in the README and the manual runs, and prints what the page shows. Every link leads somewhere."""

import re

import pytest

from tests.manual import PAGES, Example, examples, printed_by, shows
from tests.s3 import moto, proxy  # noqa: F401
from tests.slurm import slurm  # noqa: F401
from tests.support import ROOT, slow, warning_codes

WITH_EXAMPLES = [page if page.name == "README.md" else slow(page) for page in PAGES if examples(page)]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, request, monkeypatch):
    if "# slurm.toml\n" in page.read_text():
        request.getfixturevalue("slurm")
        monkeypatch.setenv("DASK_JOBQUEUE__SLURM__INTERFACE", "lo")
    for example, printed in zip(examples(page), printed_by(page, tmp_path), strict=True):
        assert shows(example, printed), f"the page shows\n{example.shown}\nbut the example prints\n{printed}"


def test_output_that_differs_is_noticed():
    printed = "value  1.25  1,024\nCPU time: 3 s.\n"
    assert shows(Example("", "value 1.25 1,024\nCPU time: 5 s.\n"), printed)
    assert not shows(Example("", "value 1.26 1,024\n"), printed)
    assert not shows(Example("", "CPU time: 3 s.\nvalue 1.25 1,024\n"), printed)
    assert shows(Example("", "value 1.26 512\n", numbers_vary=True), printed)
    assert not shows(Example("", "mean 1.25 1,024\n", numbers_vary=True), printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), flags=re.MULTILINE)
            assert anchor in {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}, anchor


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+)\.md\)", (ROOT / "README.md").read_text().partition("## Manual")[2]))
    included = {"index", "changelog", "contributing"}  # which only bring the top folder's files into the site
    assert listed == {page.stem for page in (ROOT / "docs").glob("*.md")} - included


def test_every_warning_code_is_explained():
    rows = "".join(re.findall(r"^\| `[^|]*", (ROOT / "docs" / "warnings.md").read_text(), flags=re.MULTILINE))
    assert set(re.findall(r"`([a-z-]+)`", rows)) == warning_codes()
