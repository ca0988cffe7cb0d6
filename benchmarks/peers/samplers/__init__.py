"""The samplers. Each module has its usual warm-up `TUNE`, its `MOST_DRAWS`, and
`prepare(name, problem)`, which compiles and returns a `Runner`."""

import shutil
import subprocess
from collections.abc import Callable, Iterable
from importlib import metadata
from typing import NamedTuple

OURS, REFERENCE, DEFAULTS = OUR_ENTRIES = "discrete_hmc", "from_truth", "default_options"
MIXTURES = ("easy_mixture", "overlapping_mixture", "ordered_mixture")
SELECTIONS = ("sparse_selection", "correlated_selection", "logistic_selection")
SUMMABLE = (
    *MIXTURES,
    "close_mixture",
    "lkj_mixture",
    "lda",
    "hidden_markov",
    "occupancy",
    "multispecies_occupancy",
    "n_mixture",
    "recapture",
)
_IN_BUGS = (*MIXTURES, *SELECTIONS, "lda", "block_model", "ising", "occupancy", "ranking")


class Sampler(NamedTuple):
    title: str
    version: Callable[[], str | None]  # None if it is not installed
    takes: Callable[[str], bool]


def package_version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _output(*command: str) -> str | None:
    if not shutil.which(command[0]):
        return None
    done = subprocess.run(command, input="exit\n", capture_output=True, text=True)
    return None if done.returncode else done.stdout


def _our_version() -> str:
    return package_version("pymc-discrete-hmc") or ""


def _jags_version() -> str | None:
    welcome = _output("jags")
    return welcome.partition("JAGS")[2].split()[0] if welcome else None


def _r_version(package: str) -> str | None:
    return _output("Rscript", "-e", f'cat(format(packageVersion("{package}")))')


SAMPLERS = {
    OURS: Sampler("DiscreteHMC", _our_version, bool),
    REFERENCE: Sampler("DiscreteHMC, from the true values", _our_version, bool),
    "pymc": Sampler("PyMC's steps", lambda: package_version("pymc"), bool),
    "jags": Sampler("JAGS", _jags_version, lambda name: name in _IN_BUGS),
    "bms": Sampler("BMS", lambda: _r_version("BMS"), lambda name: name == "g_prior_selection"),
    "nimble": Sampler(
        "NIMBLE",
        lambda: _r_version("nimble"),
        lambda name: name in ("logistic_selection", "poisson_selection"),
    ),
    "nutpie": Sampler(
        "nutpie",
        lambda: package_version("nutpie"),
        lambda name: name in SUMMABLE,
    ),
    "numpyro": Sampler(
        "NumPyro",
        lambda: package_version("funsor") and package_version("numpyro"),
        lambda name: name in SUMMABLE,
    ),
    "gibbs": Sampler(
        "Gibbs by hand",
        lambda: package_version("numba"),
        lambda name: name in (*MIXTURES[:2], *SELECTIONS[:2]),
    ),
}


def installed(names: Iterable[str]) -> dict[str, str]:
    """The versions of those that can run."""
    versions = {}
    for name in names:
        if (version := SAMPLERS[name].version()) is None:
            print(f"Skipping {SAMPLERS[name].title}: it is not installed.")
        else:
            versions[name] = version
    return versions
