"""Which variables a step samples, and where they start."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import find_rng_nodes
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.ratios.graph.prepare import plain_tensors
from pymc_discrete_hmc.spaces.wrappers import base_of

Point = dict[str, np.ndarray]


def _is_discrete(variable: Variable) -> bool:
    return np.dtype(variable.type.dtype).kind in "biu"


def choose_variables(model: Any, given: Any) -> list[Variable]:
    """The value variables for the user's `vars`. None means every discrete one."""
    if given is not None:
        values = _value_variables(model, given)
        for value in itertools.filterfalse(_is_discrete, values):
            raise ValueError(
                f"{model.values_to_rvs[value].name!r} is continuous. Take it out of `vars`, and "
                "PyMC will give it to NUTS. If it is a discrete `CustomDist`, give it "
                "`dtype='int64'`."
            )
        return values
    for law in model.free_RVs:
        _refuse_float_counts(model, law)
    if values := list(filter(_is_discrete, model.value_vars)):
        return values
    raise ValueError(
        "The model has no unobserved discrete variable to sample. Leave out `step`, and PyMC will "
        "use NUTS. A discrete `CustomDist` needs `dtype='int64'`."
    )


def split_variables(
    model: Any, given: Any, takes_continuous: bool
) -> tuple[list[Variable], list[Variable]]:
    """The discrete and the continuous value variables of a step that can sample both kinds."""
    named = choose_variables(model, None) if given is None else _value_variables(model, given)
    discrete = list(filter(_is_discrete, named))
    if named and not discrete:
        raise ValueError(
            f"{model.values_to_rvs[named[0]].name!r} is continuous, and the step needs a discrete "
            "variable too. Add one to `vars`, or use `pm.NUTS`. If it is a discrete `CustomDist`, "
            "give it `dtype='int64'`."
        )
    owned = [v for v in continuous_variables(model) if takes_continuous or v in named]
    for value in owned:
        _refuse_float_counts(model, model.values_to_rvs[value])
    return discrete, owned


def continuous_variables(model: Any) -> list[Variable]:
    return list(itertools.filterfalse(_is_discrete, model.value_vars))


def has_known_prior(model: Any, value: Variable) -> bool:
    """Another package's law, or a flat one, may stand in for what a step of its own samples.

    A point mass cannot move.
    """
    op = model.values_to_rvs[value].owner.op
    is_odd = any(word in type(op).__name__ for word in ("Flat", "Dirac"))
    return type(op).__module__.startswith(("pymc.", "pytensor.")) and not is_odd


def has_unknown_prior(model: Any, law: Variable) -> bool:
    """Whether its own term is flat in some direction, as far as names show. PyMC puts the whole
    density of a partly observed vector on its observed part."""
    others = [x for x in model.basic_RVs if x is not law]
    ops = [x.owner.op for x in ancestors([law], others) if x.owner and x not in others]
    words = "Flat", "ICAR", "PartialObserved"
    return any(word in type(op).__name__ for op in ops for word in words)


def improper_variables(model: Any) -> list[Variable]:
    values = continuous_variables(model)
    return [value for value in values if has_unknown_prior(model, model.values_to_rvs[value])]


def _value_variables(model: Any, given: Any) -> list[Variable]:
    listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    return list(dict.fromkeys(_value_variable(model, variable) for variable in listed))


def _value_variable(model: Any, variable: Any) -> Variable:
    if not isinstance(variable, Variable):
        raise TypeError(
            f"`vars` takes the model's variables, such as model['z']; got {variable!r}."
        )
    law = model.values_to_rvs.get(variable, variable)
    name = variable.name
    if law in model.observed_RVs:
        raise ValueError(f"{name!r} is observed, so it is not sampled. Take it out of `vars`.")
    if law not in model.free_RVs:
        if (missing := model.named_vars.get(f"{name}_unobserved")) is not None:
            return _value_variable(model, missing)
        raise ValueError(f"{name or variable!r} is not a free random variable of this model.")
    _refuse_float_counts(model, law)
    return model.rvs_to_values[law]


def _refuse_float_counts(model: Any, law: Variable) -> None:
    """PyMC makes floats of some restricted integer laws, and would hand them to NUTS."""
    base = base_of(law)
    if base is not None and _is_discrete(base) and not _is_discrete(model.rvs_to_values[law]):
        raise ValueError(
            f"{law.name!r} has a discrete law, but PyMC stores it as a float. For `Censored`, give "
            "both bounds as integers. For a truncated `Geometric`, truncate a "
            "`NegativeBinomial(n=1, p=p)` and add 1."
        )


def default_start(model: Any) -> Point:
    """Like `model.initial_point(0)`, which can spend seconds on compiling."""
    try:
        make = point_maker(model, model.rvs_to_initial_values, model.rvs_to_transforms)
        return make(np.random.default_rng(0))
    except Exception:  # PyMC's own way either works or gives the error that users know
        return model.initial_point(0)


def point_maker(
    model: Any, strategies: Mapping[Variable, Any], transforms: Mapping[Variable, Any]
) -> Callable[[Generator], Point]:
    """`strategies` are as for `initval`, and may also fix observed variables."""
    outputs = make_initial_point_expression(
        free_rvs=[*model.free_RVs, *(x for x in model.observed_RVs if x in strategies)],
        rvs_to_transforms=transforms,
        initval_strategies=strategies,
        return_transformed=True,
    )
    outputs = plain_tensors(outputs[: len(model.free_RVs)])
    seeds = find_rng_nodes(outputs)
    program = Program(seeds, outputs, Facts({}))
    names = [model.rvs_to_values[law].name for law in model.free_RVs]

    def make(rng: Generator) -> Point:
        values = program(*map(np.random.default_rng, rng.integers(2**63, size=len(seeds))))
        return {name: np.array(value) for name, value in zip(names, values, strict=True)}

    return make
