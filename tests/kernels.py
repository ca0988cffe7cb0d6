"""Kernels that are broken on purpose."""

import importlib.util
import inspect
import sys
from pathlib import Path

from pymc_discrete_hmc.native.sources import digest, file_digest


def recompiled(module, **replacements):
    """A copy of the module, whose kernels will be compiled with these names replaced."""
    # The name is a key of the compile cache, so it has to change with the fault and its callees.
    faults = [
        (key, x.__module__, x.__name__, file_digest(Path(inspect.getfile(x.py_func))))
        for key, x in replacements.items()
    ]
    name = f"broken_{digest(module.__name__, faults)}"
    spec = importlib.util.spec_from_file_location(name, module.__file__)
    copy = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(copy)
    vars(copy).update(replacements)
    return copy
