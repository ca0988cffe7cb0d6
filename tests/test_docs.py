"""The manual's links lead somewhere, and the README's model runs."""

import re
from pathlib import Path

import pymc as pm
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_the_readme_model_finds_its_predictors(monkeypatch):
    sample, names = pm.sample, {}
    options = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}
    monkeypatch.setattr(pm, "sample", lambda **given: sample(**given, **options))
    exec(
        re.search(r"```python\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.DOTALL)[1], names
    )
    found = names["inclusion_probabilities"](names["idata"], "include").values
    assert list((found > 0.5).nonzero()[0]) == [0, 1]
