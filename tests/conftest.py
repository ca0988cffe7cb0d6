import gc
import logging
import os

# The test processes already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

# PyTensor and Numba make so many objects that the default spends a tenth of the time collecting.
gc.set_threshold(100_000, 10, 10)


@pytest.fixture
def chain_warnings(caplog):
    """The warnings that our steps have sent from inside their chains."""
    caplog.set_level(logging.WARNING, logger="pymc")
    return lambda: [record.message for record in caplog.records if "DiscreteHMC:" in record.message]


@pytest.fixture(autouse=True)
def unshared_compile_options():
    """PyMC 5 writes its defaults into the options that it is given, which later tests would see."""
    from tests.exactness import INTERPRETED

    options = dict(INTERPRETED)
    yield
    INTERPRETED.clear()
    INTERPRETED.update(options)
