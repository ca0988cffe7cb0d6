"""Running the code of the manual's pages."""

import functools
import re
from pathlib import Path

import pymc as pm
import pytensor

from tests.exactness import INTERPRETED

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run_page(page):
    """Run the blocks in order, as one script. Returns its names."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in _BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that tracebacks show the page
        exec(compile(padding + block[1], str(page), "exec"), names)
    return names


def interpret_and_shorten(patch):
    """Make `pm.sample` quick. Interpreting PyTensor takes less time than compiling it would."""
    sample = pm.sample

    @functools.wraps(sample)
    def shortened(draws=None, **options):
        defaults = {"chains": 2, "random_seed": 1, "progressbar": False, "nuts_sampler": "pymc"}
        return sample(**defaults | options | {"draws": 20, "tune": 30, "cores": 1})

    patch.setattr(pm, "sample", shortened)
    patch.setattr(pytensor.config, "mode", INTERPRETED["mode"])
