"""The declared dependencies are the imported ones."""

import ast
import re
import sys
import tomllib

from tests.pages import ROOT


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


def test_the_dependencies_are_what_the_package_imports():
    files = (ROOT / "pymc_discrete_hmc").rglob("*.py")
    imported = {module.partition(".")[0] for file in files for module in imported_by(file)}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in project["dependencies"]}
    assert declared == imported - sys.stdlib_module_names - {"pymc_discrete_hmc"}
