"""The shape of the source tree. Its layers and the absence of import circles are checked by `lint-imports`."""

import ast
import re
from collections import Counter

import pytest

import mcdist
from tests.support import ROOT

PACKAGE = ROOT / "mcdist"
TREES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
FOLDERS = sorted(path.parent for path in TREES if path.name == "__init__.py" and path.parent != PACKAGE)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_package_is_small_and_its_docstring_maps_its_files(folder):
    modules = {path.name for path in folder.glob("*.py")}
    packages = {f"{inner.name}/" for inner in FOLDERS if inner.parent == folder}
    listed = re.findall(r"^(\w+(?:\.py|/)) {2,}\S", ast.get_docstring(TREES[folder / "__init__.py"]), re.MULTILINE)
    assert len(modules) <= 16 and set(listed) == modules - {"__init__.py"} | packages


def test_no_two_classes_share_a_name():
    classes = (node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert not [name for name, count in Counter(node.name.lstrip("_") for node in classes).items() if count > 1]


def test_no_module_hides_a_public_name():
    """Importing `mcdist.submit`, if it were a package, would replace the function of that name."""
    assert {path.stem for path in PACKAGE.iterdir()} & set(mcdist.__all__) == {"laws"}


def test_the_files_that_the_architecture_page_names_exist():
    named = re.findall(r"`((?:\w+/)+\w+\.py)`", (ROOT / "docs" / "architecture.md").read_text())
    assert named and not [name for name in named if not (PACKAGE / name).exists() and not (ROOT / name).exists()]
