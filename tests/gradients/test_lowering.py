"""A case for every rule: the circuit has the graph's value and slopes."""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc.compat import IfElse
from pymc_discrete_hmc.gradients.lowering.blocks import PyTensorBlock, Sides
from pymc_discrete_hmc.gradients.lowering.lowering import NoCircuit
from pymc_discrete_hmc.model.prepared import PreparedModel
from pymc_discrete_hmc.sampler.gradient_parts import GradientParts
from tests.exactness import INTERPRETED
from tests.gradients.circuits import compare, plan_of
from tests.ratios import test_rules
from tests.ratios.test_rules import GRID, SQUARE, X, Y, mix
from tests.ratios.walks import N, density_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

# The fast ratios' cases serve too, but for those whose graphs have no slope.
NO_SLOPE = "empty_segment", "product_returns_to_zero", "own_op", "own_op_of_others"
IN_PYTHON = {
    "rounding": "RoundHalfToEven RoundHalfAwayFromZero",
    "special": "Psi GammaIncC BetaInc",
    "no_formula": "TriGamma",
    "column_subset": "Dot",
    "moving_slice": "Sum",
    "scipy_sparse": "StructuredDot",
}
CASES = {
    name: (build, IN_PYTHON.get(name, ""), options)
    for name, (_, build, _, _, options) in test_rules.CASES.items()
    if name not in (*NO_SLOPE, "scan")
}


def case(name, build, in_python="", **options):
    CASES[name] = build, in_python, options


def matrix(b, n, *batch):
    """One that moves, and is not symmetric."""
    rng, shape = np.random.default_rng(n), (*batch, n, n)
    return b[rng.integers(N, size=shape)] / 4 + rng.normal(size=shape)


def definite(b, n, *batch):
    """Each triangle is that of a positive definite matrix."""
    return matrix(b, n, *batch) / n + 3 * np.eye(n)


def factors_and_solves(z, b):
    a, sides = definite(b, 3, 2), (b[:3], b[:6].reshape((3, 2)), b.reshape((4, 1, 3, 2)))
    for lower in (True, False):
        yield pt.linalg.cholesky(a, lower=lower)
        for side, ndim in zip(sides, (1, 2, 2), strict=True):
            yield pt.linalg.solve_triangular(a, side, lower=lower, b_ndim=ndim)
            yield pt.linalg.cho_solve((a, lower), side, b_ndim=ndim)
        own = definite(b[::-1], 3)  # PyTensor 3 takes `a` for symmetric, since it is factored
        yield pt.linalg.solve_triangular(own, b[:3], lower=lower, unit_diagonal=True, trans=1)
        yield pt.linalg.solve(a, b[:3], lower=lower, assume_a="sym")
    yield pt.linalg.solve(own + own.mT, b[:3], assume_a="pos")


def pivots(z, b):
    for a in (matrix(b, 1), matrix(b, 4, 3), matrix(b, 3) * (1 - np.eye(3))):
        yield from (pt.linalg.inv(a), pt.linalg.det(a), *pt.linalg.slogdet(a))
        yield pt.linalg.solve(a, b[: a.shape[-1]], b_ndim=1)


def products(z, b):
    m = b.reshape((4, 6))
    yield from (b @ b, m @ b[:6], b[:4] @ m, m @ m.T, X @ b, b @ X.T, SQUARE @ matrix(b, N) / N)
    yield from (pt.matvec(matrix(b, 3, 2), b[:3]), pt.vecmat(b.reshape((8, 3)), matrix(b, 3)))
    yield from (X[None] @ b.reshape((1, N, 1)), z @ z, (b * z).reshape((1, 1, N)) @ X.T)


def moving_reads(z, b):
    cube = b.reshape((2, 3, 4))
    yield from (cube[z[0, 0], :, z[1]], cube[:, z, z[0]], cube[z[0], ::-1, [1, 0, 3, 3, 2, 1]])
    yield from (cube[1:, z[2, 2]], cube[None, z[0], None, :, z[1]], cube[:, Y[:3] > 0, z[0, :1]])


def moving_writes(z, b):
    cube = b.reshape((2, 3, 4))
    yield from (cube[z[0], :, z[1]].inc(b[:3]), cube[:, z[0]].set(b[:6, None]))
    yield from (cube[z[0, 0]].set(b[:4]), pt.zeros((6, 2))[np.arange(6), z[3]].set(b[:6]))
    yield from (b[[1, 1, 3]].set(b[:3] ** 2), b[[1, 1, 3]].inc(b[:3], ignore_duplicates=True))
    yield b[z[0]].inc(b[:6], ignore_duplicates=True)


def empty(z, b):
    none = b[:0]
    yield from (none.sum(), none.prod(), pt.all(none > 0), pt.psi(none), none @ none, b[z[:0]])
    yield from (b[z[:0]].inc(none), pt.cumsum(none), pt.sort(none), none[:, None] * b)
    yield from (b[np.zeros(0, int)].set(none), pt.concatenate([none, b]))


def narrow(z, b):
    small = z.astype("int8")
    yield from (small * small * np.int8(90), (z - 1).astype("uint8"), (z > 0) + (z > 1), -small)
    yield from ((z > 0) * (b > 0), z.astype("int32") // 2, (b * 99).astype("int8"), z.astype(bool))


def tails(z, b):
    yield from (pt.gammaincc(1.0 + np.arange(N) % 5, pt.exp(b)), pt.gammaincc(1, pt.exp(b)))
    yield pt.betainc(pt.exp(b[::-1]), 1.0 + np.arange(N) % 5, pt.sigmoid(b))


scan = functools.partial(pytensor.scan, return_updates=False)


def scans(z, b):
    def step(x, label, older, old, count, rate, data):
        return older * rate + pt.sin(old + x * data[label]), count + label, pt.exp(x) * count

    starts = [{"initial": b[:6].reshape((3, 2)), "taps": [-3, -1]}, pt.constant(np.int64(1)), None]
    yield from scan(step, [b, z], starts, [b[0] / 3, Y])
    yield scan(pt.mul, {"input": b, "taps": [-1, 2]}, go_backwards=True)
    yield scan(lambda x: x + z[0], None, z[1], n_steps=5)


def each(parts):
    return lambda z, b: [mix(x) for x in parts(z, b)]


for parts in (factors_and_solves, pivots, products, empty, tails, scans):
    case(parts.__name__, each(parts))
case("narrow_types", each(narrow), "Cast")
case("moving_reads", each(moving_reads), bounds=(-2, 1), **GRID)
case("moving_writes", each(moving_writes), bounds=(-2, 1), **GRID)
case("write_out_of_range", lambda z, b: mix(b[:3][z].inc(1.0)), shape=(2,), bounds=(-4, 3))
case("singular", lambda z, b: pt.linalg.det(pt.outer(z[:3], z[3:6]) * 1.0) + b[0])
case("test_for_nan", lambda z, b: pt.switch(pt.sqrt(b) >= 0, pt.sqrt(b), b))
case("short_sort", lambda z, b: [mix(pt.sort(b.reshape((3, 8)), axis=k)) for k in (0, -1)])
case("scan_with_a_test", lambda z, b: scan(lambda x, h: x + h * (h > 1), b, b[0]), "Scan")
case("long_sort", lambda z, b: mix(pt.sort(b)), "SortOp")
case("split", lambda z, b: [mix(x) for x in pt.split(b, [4, 0, 20], n_splits=3)])
case("fill_diagonal", lambda z, b: mix(pt.fill_diagonal(b.reshape((6, 4)), b[1])))
case("branches", lambda z, b: [mix(x) for x in IfElse(2)(z[0] > 0, b, b[0], pt.exp(b), b[1])])
case("large_determinant", lambda z, b: pt.log(abs(pt.linalg.det(matrix(b, 9)))), "SLogDet")
case(
    "large_solve",
    lambda z, b: mix(pt.linalg.cho_solve((definite(b, N), True), pt.tile(b, (130, 1)).T)),
    "CholeskySolve",
)


@pytest.mark.parametrize("name", CASES)
def test_the_circuit_equals_the_graph(name):
    build, in_python, options = CASES[name]
    assert set(compare(density_of(build, **options)).in_python) == set(in_python.split())


@pytest.mark.parametrize(
    "build",
    [
        lambda z, b: pt.switch((z * 0.1).sum() <= 0.6, b, -np.inf),
        lambda z, b: pm.logp(pm.Bernoulli.dist((z * 0.1).sum()), 1),
        lambda z, b: mix(z + (2**53 + 3) - z[0]),
    ],
)
def test_no_circuit_where_doubles_may_differ_from_the_model(build):
    with pytest.raises(NoCircuit):
        plan_of(density_of(build))


def test_an_error_in_a_batch_spoils_only_its_own_row():
    def lookup(x):
        return pt.as_tensor([5.0, 6.0])[x]

    block = PyTensorBlock.of_batch("lookup", lookup, [((), "int64")], [False], {})
    values = Sides(np.c_[[0.0, 7.0, 1.0]], np.zeros((3, 1)))
    block.forward(values)()
    np.testing.assert_array_equal(values.results.ravel(), [5, np.nan, 6])


COUNTS = np.array([0, 1, 2, 1, 2, 0])
LAWS = {
    "ordered": lambda m, s: pm.OrderedLogistic("y", m, pt.stack([-s, s]), observed=COUNTS),
    "hurdle": lambda m, s: pm.HurdleNegativeBinomial("y", 0.5, pt.exp(m), s, observed=COUNTS),
    "truncated": lambda m, s: pm.Truncated("y", pm.Poisson.dist(pt.exp(m)), 1, observed=COUNTS + 1),
    "walk": lambda m, s: pm.GaussianRandomWalk("y", m[0], s, init_dist=pm.Normal.dist(), steps=3),
    "circular": lambda m, s: pm.VonMises("y", m, s, observed=COUNTS),
    "correlation": lambda m, s: pm.LKJCorr("y", n=3, eta=2),
    "precision": lambda m, s: pm.MvNormal("y", m, tau=np.eye(6) + s, observed=Y[:6]),
    "volatility": lambda m, s: pm.GARCH11("y", s, pt.sigmoid(m[0]), 0.1, 1.0, observed=Y[:6]),
    "one_hot": lambda m, s: pm.Normal(
        "y", pt.extra_ops.to_one_hot(pm.Bernoulli("x", 0.5, shape=N), 2)[:, 1] * s, observed=Y
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_common_model_is_summed_out_and_compiled(name):
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.4, shape=6)
        LAWS[name](pm.Normal("mu", shape=2)[z], pm.HalfNormal("s"))
    prepared = PreparedModel(model, model.discrete_value_vars, compile_kwargs=INTERPRETED)
    parts = GradientParts(prepared, prepared.space.state_of(prepared.point))
    summation = parts.summation(model.continuous_value_vars)
    assert not parts.notes
    assert not summation.first.gradient.in_python
