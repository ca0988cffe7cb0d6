"""The compiled gradients and sums that a schedule may use. Each is built when first wanted."""

import contextlib
import functools
from collections.abc import Iterator, Sequence

from pytensor.graph import Variable

from pymc_discrete_hmc.gradients.circuit.circuit import TooLarge
from pymc_discrete_hmc.gradients.lowering.blocks import DataProduct
from pymc_discrete_hmc.gradients.lowering.lowering import NoCircuit
from pymc_discrete_hmc.gradients.model import ModelCircuit
from pymc_discrete_hmc.gradients.summing.choice import Summable, find_summable
from pymc_discrete_hmc.model.density import GradientFailure
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.model.summation import Summation
from pymc_discrete_hmc.model.summation_checks import check
from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import Notice
from pymc_discrete_hmc.ratios.check import Reference
from pymc_discrete_hmc.spaces.space import Member
from pymc_discrete_hmc.updates.pytensor_density import PyTensorDensity
from pymc_discrete_hmc.updates.smooth import SmoothDensity
from pymc_discrete_hmc.updates.summed_out import CompiledGradient

_SLOW_GRAPH = 3e6  # in the cost of its arrays. Its circuit takes some seconds


class GradientParts:
    """`notes` say what is not compiled or not summed out, and why."""

    def __init__(
        self, prepared: PreparedModel, possible_sites: Ints | None, other: Reference | None = None
    ) -> None:
        """They are of the model as written, unless an `other` density is given."""
        self._prepared = prepared
        self._other = other
        self._sites = possible_sites
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._has_failed = False
        self._given_sites: dict[tuple[Variable, ...], SmoothDensity] = {}

    @property
    def _written(self) -> Reference:
        return self._other or self._prepared.written

    def of_other(self, density: Reference) -> "GradientParts":
        """Its notes and warnings join these."""
        other = GradientParts(self._prepared, self._sites, density)
        other.notes, other.warnings = self.notes, self.warnings
        return other

    def share(self, columns: Floats) -> None:
        """Let products with data use this transposed design, since it may be most of the memory."""
        for block in self._circuit.circuit.blocks if self._circuit else ():
            if isinstance(block, DataProduct):
                block.share(columns)

    def _fail(self, failure: str) -> None:
        self._has_failed = True
        warning = (
            f"The compiled gradients and sums are not used, because {failure}. The step uses "
            "PyTensor's gradient and sums nothing out, which is exact but slow. Please report this "
            "model."
        )
        self.notes.append(warning)
        self.warnings.append(warning)

    @functools.cached_property
    def _circuit(self) -> ModelCircuit | None:
        prepared = self._prepared
        if failure := prepared.findings.gradient_failure:
            self._fail(failure)
            return None
        if self._written.bulk > _SLOW_GRAPH:
            Notice("DiscreteHMC: compiling the gradient of a large model.").give()
        try:
            return ModelCircuit(self._written.density, prepared.space.sites)
        except (NoCircuit, TooLarge) as error:
            self.notes.append(f"The model has no compiled gradient or sum, because {error}.")
        except Exception as error:
            self._fail(f"the model's graph could not be compiled ({_summary(error)})")
        return None

    @property
    def needs_no_python(self) -> bool:
        """If so, every variable has a gradient, and it is quick."""
        return self._circuit is not None and not any(x.name for x in self._circuit.circuit.blocks)

    @functools.cached_property
    def summable(self) -> Summable | None:
        """None if no variable is."""
        if not (summable := self._find(self._prepared.space.members)):
            return None
        for reason in dict.fromkeys(summable.reasons.values()):
            names = ", ".join(repr(k) for k, own in summable.reasons.items() if own == reason)
            self.notes.append(f"Left to the scan: {names}, because {reason}.")
        return summable if summable.members else None

    def summation(self, moves: Sequence[Variable]) -> Summation | None:
        """With as much summed out as can be."""
        return self.summable and self._checked(self.summable, moves)

    def given_sites(self, moves: Sequence[Variable]) -> SmoothDensity:
        if (key := tuple(moves)) not in self._given_sites:
            self._given_sites[key] = self._new_gradient(moves)
        return self._given_sites[key]

    def _new_gradient(self, moves: Sequence[Variable]) -> SmoothDensity:
        if (nothing := self._find([])) and (summation := self._checked(nothing, moves)):
            return CompiledGradient(summation)
        return PyTensorDensity(self._written.density, moves)

    def _find(self, candidates: Sequence[Member]) -> Summable | None:
        if self._circuit and not self._has_failed:
            with self._noting_trouble(bool(candidates)):
                return find_summable(self._circuit, self._prepared.space, candidates)
        return None

    def _checked(self, summable: Summable, moves: Sequence[Variable]) -> Summation | None:
        prepared = self._prepared
        if self._has_failed or not self._circuit:
            return None
        with self._noting_trouble(bool(summable.members)):
            summation = Summation(self._circuit, self._written, prepared.space, summable, moves)
            if self._sites is not None:
                check(summation, self._sites)
            return summation
        return None

    @contextlib.contextmanager
    def _noting_trouble(self, would_sum: bool) -> Iterator[None]:
        try:
            yield
        except (NoCircuit, TooLarge) as error:
            lack = "Nothing is summed out" if would_sum else "The model has no compiled gradient"
            self.notes.append(f"{lack}, because {error}.")
        except GradientFailure as failure:
            self._fail(str(failure))
        except Exception as error:
            self._fail(f"the model's graph could not be compiled ({_summary(error)})")


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]
