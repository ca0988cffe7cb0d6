"""The paper's experiments in their quick mode, and the baselines that they compare with.

The runs are seeded. The bounds are several standard errors wide, and show only the paper's
qualitative findings.
"""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

from pymc_discrete_hmc.model.variables import default_start
from tests.exactness import ALPHA, long_run_p_value, run_chain
from tests.process_cases import small

pytestmark = pytest.mark.slow


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "paper")
    return importlib.import_module


@pytest.fixture
def quickly(script, tmp_path, monkeypatch, capsys):
    """Run a script's command line, and give what it prints."""

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path)])
        script("running").main(getattr(script("run_all"), name).experiment)
        assert (tmp_path / f"paper_{name}.png").stat().st_size > 5000
        lines = (line.rpartition(": ") for line in capsys.readouterr().out.splitlines())
        return {label: float(value) for label, _, value in lines}

    return run


@pytest.mark.parametrize("kind", ["base", "reversible", "skew"])
def test_baselines_are_exact(script, kind):
    (model, law, _), baselines = small("hypercube"), script("baselines")
    if kind == "base":
        step = baselines.BaseProcess(model=model, duration=5)
    else:
        step = baselines.MetropolisHastings(model=model, iterations=9, is_skew=kind == "skew")
    step.set_rng(np.random.default_rng(0))
    states = run_chain(step, model, default_start(model), draws=6000)
    assert long_run_p_value(law, states, least=1 / 16) > ALPHA


def test_momentum_beats_the_base_process(quickly):
    results = quickly("traces")
    costs = np.array([value for label, value in results.items() if "jumps per ESS" in label])
    ours, base = costs.reshape(3, 2).T
    assert np.all(ours < base)


def test_cost_grows_more_slowly_with_momentum(quickly):
    results = quickly("scaling")
    assert results["one-dimensional momentum: exponent of iterations"] < 1.6
    for name in ("reversible MH", "skew-reversible MH"):
        assert 1.7 < results[f"{name}: exponent of iterations"] < 2.3


def test_leapfrog_keeps_the_hamiltonian_better_than_euler(quickly):
    results = quickly("flow")
    euler, leapfrog = (
        results[f"{name}: median change in the Hamiltonian"] for name in ("Euler", "leapfrog")
    )
    assert leapfrog < euler / 3


def test_error_and_speed_up_shrink_with_the_step_size(quickly):
    results = quickly("discretization")
    for name, fine, coarse in (
        ("Constrained hypercube, m = 32", 2, 32),
        ("Gaussian mixture, n = 40", 2.5, 40),
    ):
        for what in ("error", "speed-up"):
            prefix = f"{name}, euler: {what} at"
            assert results[f"{prefix} {fine}"] < results[f"{prefix} {coarse}"] / 2


def test_the_lattice_process_approaches_its_limit(quickly):
    assert -0.75 < quickly("lattice")["slope of the distance"] < -0.25
