"""The declared dependencies are the imported ones, in versions that work."""

import ast
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from pymc.backends.zarr import ZarrTrace

from tests.pages import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def imported_by(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module


def test_the_dependencies_are_what_the_package_imports():
    files = (ROOT / "pymc_discrete_hmc").rglob("*.py")
    imported = {module.partition(".")[0] for file in files for module in imported_by(file)}
    declared = {Requirement(text).name for text in PROJECT["dependencies"]}
    assert declared == imported - sys.stdlib_module_names - {"pymc_discrete_hmc"}


@pytest.mark.parametrize(
    ("name", "too_old"),
    [
        ("arviz", "0.20.0"),  # `relabel` passes `warn_on_custom_groups`
        ("xarray", "2024.9.0"),  # `DataTree`
    ],
)
def test_versions_that_lack_what_we_use_are_excluded(name, too_old):
    (requirement,) = [x for x in map(Requirement, PROJECT["dependencies"]) if x.name == name]
    assert too_old not in requirement.specifier


def test_the_test_extra_has_a_zarr_that_pymc_accepts():
    listed = map(Requirement, PROJECT["optional-dependencies"]["test"])
    assert len([x for x in listed if x.name == "zarr" and x.marker.evaluate()]) == 1
    ZarrTrace()  # it raises if Zarr is missing, or of the other generation
