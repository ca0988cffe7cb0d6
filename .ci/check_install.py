"""Runs the README's model on an installed copy. Arguments: the README, and the install's folder."""

import re
import sys
from pathlib import Path

import pymc_discrete_hmc

if __name__ == "__main__":  # PyMC's workers may import this file
    readme, folder = (Path(argument).resolve() for argument in sys.argv[1:])
    package = Path(pymc_discrete_hmc.__file__).resolve().parent
    assert package.is_relative_to(folder), f"imported from {package}"
    assert (package / "py.typed").is_file(), "py.typed is missing"

    names = {}
    exec(re.search(r"```python\n(.*?)```", readme.read_text("utf-8"), re.DOTALL)[1], names)
    found = pymc_discrete_hmc.inclusion_probabilities(names["idata"], "include").values
    assert (found > 0.5).nonzero()[0].tolist() == [0, 1], found
