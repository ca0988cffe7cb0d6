"""A key of the compile cache changes with all the package code that a function can reach."""

import ast
import importlib.util
from pathlib import Path

import pytest

from pymc_discrete_hmc.native import sources

FILES = {
    "__init__.py": "from pkg import unrelated",
    "unrelated.py": "",
    "a/__init__.py": "",
    "a/near.py": "from ..b import far",
    "b/__init__.py": "LIMIT = 1",
    "b/far.py": "from pkg.b import LIMIT\nfrom pkg.a.near import *",
}


@pytest.mark.parametrize(
    "source",
    [
        "from pkg.a.near import x",
        "import os, pkg.a.near as near",
        "from pkg.a import (  # (why)\n    near as n,\n)",
        "def late():\n    from pkg.a import \\\n        near",
    ],
)
def test_a_key_follows_the_imports_and_no_other_file(source, tmp_path, monkeypatch):
    def keys(package, edited=None):
        for name, text in FILES.items():
            (package / name).parent.mkdir(parents=True, exist_ok=True)
            (package / name).write_text(text + "\nedit = 1" * (name == edited))
        monkeypatch.setattr(sources, "PACKAGE", package)
        return {sources.text_digest(source), sources.file_digest(package / "a" / "near.py")}

    original = keys(tmp_path / "pkg")
    changed = {
        name: len(keys(tmp_path / str(k) / "pkg", name) - original) for k, name in enumerate(FILES)
    }
    reached = {"a/near.py", "b/__init__.py", "b/far.py"}
    assert changed == {name: 2 * (name in reached) for name in FILES}


def imported_by(file):
    """What Python's own parser and finder make of the file."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (x.name for x in node.names if x.name.startswith("pymc_discrete_hmc"))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_discrete_hmc"):
            is_folder = importlib.util.find_spec(node.module).submodule_search_locations
            for name in (f"{node.module}.{x.name}" for x in node.names):
                yield name if is_folder and importlib.util.find_spec(name) else node.module


def test_every_import_of_the_package_is_found():
    for file in sources.PACKAGE.rglob("*.py"):
        expected = {Path(importlib.util.find_spec(name).origin) for name in imported_by(file)}
        assert sources._read(file)[1] >= expected, file
        assert sources.file_digest(file)  # it raises if some text was mistaken for an import
