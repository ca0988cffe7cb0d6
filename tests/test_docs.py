"""The manual's links lead somewhere, its code runs, and its signatures are the true ones."""

import functools
import inspect
import re

import matplotlib.pyplot as plt
import pymc as pm
import pytest
from scipy import stats

import pymc_discrete_hmc as dhmc
from pymc_discrete_hmc.collapse import search
from pymc_discrete_hmc.ratios import lowering
from pymc_discrete_hmc.ratios.rules import scalars
from pymc_discrete_hmc.spaces import support
from tests.pages import PAGES, ROOT, interpret_and_shorten, run_page

pytestmark = pytest.mark.slow

# The README has a test of its own below, and the cluster's page has test_cluster.py.
GUIDES = [
    page
    for page in PAGES
    if "```python" in page.read_text(encoding="utf-8")
    and page.name not in ("README.md", "cluster.md")
]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\((.*?)\)", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted(ROOT / path for path in listed) == PAGES[1:]


def copy_of(dispatcher):
    copy = functools.singledispatch(dispatcher.registry[object])
    for kind, function in dispatcher.registry.items():
        copy.register(kind, function)
    return copy


@pytest.fixture
def sandbox(monkeypatch, tmp_path):
    """Whatever a page registers, draws or saves is gone after its test."""
    interpret_and_shorten(monkeypatch)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(lowering, "rule", copy_of(lowering.rule))
    monkeypatch.setattr(support, "_support", copy_of(support._support))
    families, formulas = search.EXTRA_FAMILIES.copy(), scalars.FORMULAS.copy()
    yield
    search.EXTRA_FAMILIES[:] = families
    scalars.FORMULAS.clear()
    scalars.FORMULAS.update(formulas)
    plt.close("all")


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_a_guide_runs_and_its_models_are_compiled(page, sandbox, recwarn, chain_warnings):
    run_page(page)
    messages = [str(warning.message) for warning in recwarn] + chain_warnings()
    assert not [text for text in messages if "fast ratios are not used" in text]
    if page.name != "architecture.md":  # it may show an Op before that has a rule
        assert not [text for text in messages if "exact but slow" in text]


def test_the_readme_model_finds_its_predictors(sandbox):
    found = dhmc.inclusion_probabilities(run_page(PAGES[0])["idata"], "include").values
    assert list((found > 0.5).nonzero()[0]) == [0, 1]


def parameters(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]


def true_parameters(public):
    if not inspect.isclass(public):
        return parameters(public)
    if not issubclass(public, pm.Distribution):
        return parameters(public.__init__)[1:]
    if "__new__" in vars(public):
        return parameters(public.__new__)[1:]
    return parameters(lambda name: None) + parameters(public.dist)  # PyMC passes the rest on


def test_the_api_page_has_exactly_the_public_signatures():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    entries = re.findall(r"^- \*\*`(\w+)`\*\*`\((.*?)\)`", text, re.MULTILINE)
    assert sorted(name for name, _ in entries) == sorted(dhmc.__all__)
    for name, listed in entries:
        documented = eval(f"lambda {listed}: None", {"stats": stats})
        assert parameters(documented) == true_parameters(getattr(dhmc, name)), name
