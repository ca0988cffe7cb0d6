"""Linear regression under Zellner's g-prior, with all its parameters integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy.linalg import solve_triangular

from pymc_discrete_hmc.distributions.arguments import as_tensor
from pymc_discrete_hmc.ops.regression import ResidualShare, standardised
from pymc_discrete_hmc.ratios.graph.evaluate import Program
from pymc_discrete_hmc.ratios.graph.facts import Facts
from pymc_discrete_hmc.spaces.axes import is_permutation, model_labels, model_sites, positions


class GPriorRegressionRV(RandomVariable):
    """The Op behind `GPriorRegression`."""

    name = "g_prior_regression"
    signature = "(n,p),(p),()->(n)"
    dtype = "floatX"
    _print_name = ("GPriorRegression", "\\operatorname{GPriorRegression}")

    @classmethod
    def rng_fn(cls, *arguments: Any) -> np.ndarray:
        raise NotImplementedError(
            "GPriorRegression cannot simulate data, since its priors on the intercept and the "
            "variance are improper. Leave it out of `var_names`, and predict from the draws of "
            "`draw_g_prior_parameters`."
        )


class GPriorRegression(Continuous):
    """The likelihood of a linear regression, with intercept, coefficients and variance summed out.

    The intercept has a flat prior, the variance `v` has the density `1 / v`, and the coefficients
    of the included, centred columns `Z` are `Normal(0, g * v * inv(Z.T @ Z))`. A set of columns
    that is linearly dependent, counting the intercept, has probability zero.

    `draw_g_prior_parameters` recovers the parameters after sampling.

    Parameters
    ----------
    X
        The predictors, of shape `(n, p)`, without a column for the intercept.
    include
        For each column, nonzero if it is in the model.
    g
        A positive scalar. It may be a random variable.
    observed
        The response, of length `n`.
    """

    rv_op = GPriorRegressionRV()

    def __new__(cls, name: str, X: Any, include: Any, g: Any, observed: Any, **kwargs: Any) -> Any:
        X, include, g = map(as_tensor, (X, include, g))
        _check_shapes(name, X, include, g, observed)
        _check_values(name, X, g, observed)
        return super().__new__(cls, name, X, include, g, observed=observed, **kwargs)

    @classmethod
    def dist(cls, X: Any, include: Any, g: Any, **kwargs: Any) -> Variable:
        return super().dist(list(map(as_tensor, (X, include, g))), **kwargs)

    def logp(value: Any, X: Variable, include: Variable, g: Variable) -> Variable:
        y = value.astype("float64")
        g = g.astype("float64")
        is_in = pt.neq(include, 0)
        freedom = y.shape[0].astype("float64") - 1
        size = is_in.sum()
        spread = np.float64(np.pi) * pt.sqr(y - y.mean()).sum()
        null = pt.gammaln(freedom / 2) - (freedom * pt.log(spread) + pt.log1p(freedom)) / 2
        share = ResidualShare()(X, value, include)
        logp = null + ((freedom - size) * pt.log1p(g) - freedom * pt.log1p(g * share)) / 2
        # Such a state is impossible anyway. A term for each column shows the way out of it.
        crowded = pt.switch(is_in & (size > freedom), -np.inf, 0.0).sum()
        rows, width = X.type.shape
        may_be_crowded = rows is None or width is None or width >= rows
        return check_parameters(logp + crowded if may_be_crowded else logp, g > 0, msg="g > 0")


def _check_shapes(name: str, X: Variable, include: Variable, g: Variable, observed: Any) -> None:
    if observed is None:
        raise ValueError(f"{name!r} needs `observed`: a GPriorRegression is only a likelihood.")
    shapes = [Facts({}).partial_shape(as_tensor(x)) for x in (X, include, g, observed)]
    fits = [len(shape) for shape in shapes] == [2, 1, 0, 1] and all(
        a == b or None in (a, b) for a, b in zip(shapes[0], shapes[3] + shapes[1], strict=True)
    )
    if not fits:
        raise ValueError(
            f"{name!r} needs `X` of shape (n, p), `include` of shape (p,), a scalar `g` and "
            f"`observed` of shape (n,); got {', '.join(map(str, shapes))}."
        )


def _check_values(name: str, X: Variable, g: Variable, observed: Any) -> None:
    facts = Facts({})
    y = facts.get(observed) if isinstance(observed, Variable) else observed
    for argument, data in (("X", facts.get(X)), ("observed", y)):
        if data is not None and (np.ma.is_masked(data) or not np.isfinite(np.asarray(data)).all()):
            raise ValueError(
                f"`{argument}` of {name!r} has missing or infinite values. Drop those rows."
            )
    if y is not None and not standardised(np.asarray(y)).any():
        raise ValueError(f"The data of {name!r} are all equal, so its posterior is improper.")
    if not 0 < facts.get(g, 1) < np.inf:
        raise ValueError(f"`g` of {name!r} must be positive. The number of rows is a usual choice.")


def draw_g_prior_parameters(
    idata: Any, var_name: str | None = None, *, model: Any = None, random_seed: Any = None
) -> xr.Dataset:
    """Draw the parameters of a `GPriorRegression`, once for each draw of a trace.

    Parameters
    ----------
    idata
        The result of `pm.sample`.
    var_name
        The name of the `GPriorRegression`, if the model has several.
    model
        The model, if this is called outside its `with` block.
    random_seed
        A seed or a NumPy generator.

    Returns
    -------
    A dataset with `coefficients` (zero where excluded), `intercept`, and the noise's `variance` and
    standard deviation `sigma`. The mean response at a row `x` is `intercept + x @ coefficients`.
    It also has each column's indicator, `include`, so the summaries of selection take it as it is.
    The predictors are in the order of the columns of `X`, even if the trace was reordered.
    """
    model = pm.modelcontext(model)
    rng = np.random.default_rng(random_seed)
    law = _find_regression(model, var_name)
    posterior = _posterior_of(idata)
    X, include, g = law.owner.op.dist_params(law.owner)
    outputs = [X, model.rvs_to_values[law], include, g]
    inputs = _recorded_inputs(outputs, model, posterior)
    program = Program(inputs, outputs, Facts({}))
    traces = [_as_in_model(posterior[v.name], model) for v in inputs]
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    draws = [_draw(rng, *program(*(x[index] for x in traces))) for index in np.ndindex(shape)]
    return _as_dataset(draws, posterior, _predictor_dim(law, model, posterior), model)


def _as_in_model(draws: xr.DataArray, model: Any) -> np.ndarray:
    draws = draws.transpose("chain", "draw", ...)
    sites = model_sites(draws.isel(chain=0, draw=0, drop=True), model)
    return draws.values.reshape(*draws.shape[:2], -1)[:, :, sites]


def _predictor_labels(dim: str, count: int, posterior: Any, model: Any) -> np.ndarray:
    """In the order of the columns of `X`. The trace's are preferred: a user may have set them."""
    if dim in posterior.coords and posterior[dim].shape == (count,):
        labels = posterior[dim].values
        places = positions(posterior, dim, model)
        is_known = places is not None and is_permutation(places)
        return labels[np.argsort(np.asarray(places))] if is_known else labels
    return np.arange(count) if (given := model_labels(model, dim)) is None else given.to_numpy()


def _as_dataset(draws: list[dict[str, Any]], posterior: Any, dim: str, model: Any) -> xr.Dataset:
    coords = {name: posterior[name].values for name in ("chain", "draw")}
    shape = tuple(map(len, coords.values()))
    variables = {}
    for name, first in draws[0].items():
        values = np.reshape([draw[name] for draw in draws], (*shape, *np.shape(first)))
        variables[name] = (("chain", "draw", dim)[: values.ndim], values)
    coords[dim] = _predictor_labels(dim, len(draws[0]["include"]), posterior, model)
    return xr.Dataset(variables, coords)


def _find_regression(model: Any, name: str | None) -> Variable:
    laws = {v.name: v for v in model.observed_RVs if isinstance(v.owner.op, GPriorRegressionRV)}
    if name is None and len(laws) == 1:
        return next(iter(laws.values()))
    if name not in laws:
        raise ValueError(
            f"`var_name` must name a GPriorRegression of the model, which has "
            f"{', '.join(map(repr, laws)) or 'none'}; got {name!r}."
        )
    return laws[name]


def _posterior_of(idata: Any) -> Any:
    posterior = getattr(idata, "posterior", idata)
    sizes = getattr(posterior, "sizes", {})
    if not (sizes.get("chain") and sizes.get("draw")):
        raise ValueError("The trace has no posterior draws. Pass the result of `pm.sample`.")
    return posterior


def _recorded_inputs(outputs: list[Variable], model: Any, posterior: Any) -> list[Variable]:
    recorded = [v for v in (*model.free_RVs, *model.deterministics) if v.name in posterior]
    needed = set(ancestors(outputs, blockers=recorded))
    if missing := [v.name for v in model.free_RVs if v in needed and v not in recorded]:
        raise ValueError(f"The trace lacks {missing[0]!r}. Add it to `var_names` of `pm.sample`.")
    return [v for v in recorded if v in needed]


def _predictor_dim(law: Variable, model: Any, posterior: Any) -> str:
    X, include, _ = law.owner.op.dist_params(law.owner)
    for variable in (include, X):
        if (dims := model.named_vars_to_dims.get(variable.name)) and dims[-1] is not None:
            return dims[-1]
    is_recorded = include.name is not None and include.name in posterior
    return posterior[include.name].dims[-1] if is_recorded else f"{law.name}_predictor"


def _draw(
    rng: np.random.Generator, X: np.ndarray, y: np.ndarray, include: np.ndarray, g: float
) -> dict[str, Any]:
    included = np.flatnonzero(include)
    data = np.column_stack([X[:, included], y]).astype(np.float64)
    means = data.mean(axis=0)
    shrinkage = float(g) / (1 + float(g))
    factor = np.asarray(np.linalg.qr(data - means, mode="r"))
    fitted, residual = factor[:-1, -1], factor[-1, -1]
    variance = (residual**2 + fitted @ fitted / (1 + float(g))) / rng.chisquare(len(y) - 1)
    noise = np.sqrt(shrinkage * variance) * rng.standard_normal(included.size)
    coefficients = np.zeros(X.shape[1])
    if included.size:
        coefficients[included] = solve_triangular(factor[:-1, :-1], shrinkage * fitted + noise)
    centre = means[-1] - means[:-1] @ coefficients[included]
    return {
        "include": (include != 0).astype(np.int8),
        "coefficients": coefficients,
        "intercept": rng.normal(centre, np.sqrt(variance / len(y))),
        "variance": variance,
        "sigma": np.sqrt(variance),
    }
