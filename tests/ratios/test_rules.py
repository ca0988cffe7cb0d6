"""A case for every rule. Each names the nodes that it must use, so that none passes by fallback."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Op
from pytensor.raise_op import Assert

from pymc_discrete_hmc.compat import IfElse
from pymc_discrete_hmc.ratios.compiler import compile_full, compile_ratios
from tests.ratios.walks import N, density_of, walk

RNG = np.random.default_rng(0)
Y, X, SQUARE = RNG.normal(size=N), RNG.normal(size=(30, N)), RNG.normal(size=(N, N))
ENDS = RNG.integers(N, size=(2, 60))
RING = np.roll(np.eye(100), 1, 0)[:, :N] * 0.7 + np.eye(100)[:, :N]
BINARY, GRID = {"bounds": (0, 1)}, {"shape": (4, 6)}
ORDERING = {"shape": (N,), "bounds": (0, N - 1), "permutation": True}
ORDERINGS = {"shape": (4, 6), "bounds": (0, 5), "permutation": True}
CASES = {}


def case(name, nodes, build, fallbacks="", impossible=False, **options):
    CASES[name] = nodes, build, fallbacks, impossible, options


def mix(x):
    """A term in which each element counts, and counts differently."""
    x = pt.as_tensor(x)
    return pt.sin(x.astype("float64") + pt.arange(x.size).reshape(x.shape, ndim=x.ndim))


class Cube(Op):
    """A user's Op: Python only, and silent about its shape."""

    def make_node(self, x):
        return Apply(self, [x], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0], float) ** 3


# Elementwise.
case(
    "integers",
    "",
    lambda z, b: mix(z // 2 + z % 2 + (7 - z) // -2 + -5 % (z + 3) + 2 ** abs(z)),
    bounds=(-2, 4),
)
case(
    "bits", "", lambda z, b: mix((z & 1) + (z | 2) + (z ^ 3) + ~z + ((z > 0) ^ (z > 1)) + ~(z > 1))
)
case(
    "narrow",
    "",
    lambda z, b: mix(z.astype("int8") * np.int8(100)) + mix((z * b * 3).astype("int64")),
)
case(
    "rounding",
    "",
    lambda z, b: [
        mix(f(z * b * 2))
        for f in (pt.floor, pt.ceil, pt.trunc, pt.round, pt.round_half_away_from_zero, pt.sign)
    ],
)
case("exact_quotient", "", lambda z, b: mix(pt.floor(z * 49 / (49 + 0 * pt.floor(b)))))
case(
    "extremes",
    "",
    lambda z, b: mix(
        pt.maximum(z, b) + pt.minimum(z, 1) + pt.clip(z * b, -1, b**2) + pt.clip(z, 1, 5)
    ),
)
case(
    "logs",
    "",
    lambda z, b: [
        f(z + 0.5 + b**2)
        for f in (pt.log, pt.log2, pt.log10, pt.log1p, pt.sqrt, pt.gammaln, pt.reciprocal)
    ],
)
case(
    "exponentials",
    "",
    lambda z, b: (
        [f(z * b) for f in (pt.exp, pt.exp2, pt.expm1, pt.sigmoid, pt.softplus, pt.erf, pt.erfc)]
        + [pt.log1mexp(-z - b**2)]
    ),
)
case(
    "angles",
    "",
    lambda z, b: (
        [
            f(z / 3) * b
            for f in (
                pt.cos,
                pt.tan,
                pt.arcsin,
                pt.arccos,
                pt.arctan,
                pt.sinh,
                pt.cosh,
                pt.tanh,
                pt.arcsinh,
                pt.arctanh,
            )
        ]
        + [pt.arccosh(z + 1.0), pt.arctan2(z, b)]
    ),
)
case("not_finite", "", lambda z, b: mix(pt.isnan(pt.sqrt(b * z - 0.1)) + 2 * pt.isinf(b / z)))
case(
    "special",
    "",
    lambda z, b: [
        pt.psi(z + b**2),
        pt.erfcx(z * b),
        pt.gammaincc(z + 1, b**2),
        pt.betainc(z + 1, 2.5, pt.sigmoid(b)),
    ],
)
case("no_formula", "Batched", lambda z, b: pt.tri_gamma(z + 1.0 + b**2), "TriGamma")
case("stored", "Store", lambda z, b: mix(pt.exp(z[:, None] / 2) * b))
case(
    "scalar_site",
    "",
    lambda z, b: pm.logp(
        pm.Poisson.dist(pt.switch(z >= np.arange(N), 2.0, pt.exp(b))), np.arange(N) % 4
    ),
    shape=(),
    bounds=(0, N),
)
case("one_site_moves_all", "", lambda z, b: mix(z[3] * b) + mix(z))
case(
    "lifted",
    "",
    lambda z, b: pm.logp(pm.StudentT.dist(nu=3 + z, mu=b[z], sigma=pt.exp(b)[z + 3]), Y),
)

case(
    "tabulated",
    "AxisSum",
    lambda z, b: pt.gammaln(z.sum() + 3 + b[0] ** 2) + pt.log(z * b[1] ** 2 + 0.5).sum(),
    **BINARY,
)

# Shapes and indexing.
case(
    "slices",
    "",
    lambda z, b: [
        mix(z[1::3] * z[-2::-3]),
        mix(z[3] * z[-5]),
        mix(z[5:2] * 1.0),
        mix(z[::-1][2:9]),
    ],
)
case("reshape", "", lambda z, b: mix(z.reshape((4, 6)).T.reshape((3, 8))[1:, ::2] * b[0]))
case("diagonals", "", lambda z, b: [mix(pt.diagonal(z, k)) for k in (-1, 0, 3)], **GRID)
case("broadcast", "", lambda z, b: mix(pt.broadcast_to(z[:, None, :], (4, 3, 6))), **GRID)
case("edge_list", "", lambda z, b: b[0] * pt.eq(z[ENDS[0]], z[ENDS[1] - N]).sum())
case(
    "parted_indices",
    "",
    lambda z, b: [
        mix(z[[0, 1, 1], :, [3, 0, 3]]),
        mix(z[:, [[2], [0]], [1, 1]]),
        mix(z[1, :, [2, 2]]),
        mix(z[None, :, 1:, [1]]),
    ],
    shape=(2, 3, 4),
)
case(
    "rows_and_places",
    "",
    lambda z, b: mix(z[np.arange(4), [5, 0, 0, 2]]) + mix(z[Y[:4] > 0]).sum(),
    **GRID,
)
case("index_from_the_end", "", lambda z, b: mix(b[:3][z]), impossible=True, bounds=(-4, 3))
case("index_into_itself", "", lambda z, b: mix(z[z] + z[z[0] + 5]))
case("index_from_other_step", "", lambda z, b: mix(z[(b > 0).astype("int64")]))
case(
    "transitions",
    "",
    lambda z, b: pm.logp(
        pm.Categorical.dist(pt.special.softmax(b[:9].reshape((3, 3)), axis=-1)[z[:-1]]), z[1:]
    ),
)
case("many_paths", "", lambda z, b: mix(pt.mul(*(z[k : k + 15] + 1 for k in range(9)))))
case(
    "join",
    "Copies",
    lambda z, b: [mix(z * pt.roll(z, 1, 1)), mix(pt.concatenate([z[0], b, z[1] > 0]))],
    **GRID,
)
case(
    "stack_and_repeat",
    "Copies",
    lambda z, b: [
        mix(pt.stack([z[0], b[0], z[7]])),
        mix(pt.repeat(z[:3], [2, 0, 3])),
        mix(pt.split(z, [4, 20], n_splits=2)[1]),
    ],
)

# Scatter.
case("set_fixed", "Copies", lambda z, b: mix(b[2:8].set(z[:6])) + mix((z * 1.0)[[3, 9]].set(b[0])))
case(
    "segments",
    "SegmentSum",
    lambda z, b: mix(pt.zeros(N)[ENDS[0]].inc(z[ENDS[1]] * b[0])) + mix(b[4:10].inc(z[6:12])),
)
case(
    "counts",
    "ScatterSum",
    lambda z, b: [pt.gammaln(pt.zeros(3)[z].inc(1.0) + 0.5), mix(pt.zeros(3)[z].inc(b * z))],
)
case("pair_counts", "ScatterSum", lambda z, b: mix(pt.zeros((3, 3))[z[:-1], z[1:]].inc(1.0)))
case("count_of_own_label", "ScatterSum", lambda z, b: pt.log(pt.zeros(3)[z].inc(1.0)[z]))
case(
    "one_hot",
    "ScatterSum",
    lambda z, b: mix(pt.extra_ops.to_one_hot(z, 3)) + mix(b[:3][z[:2]].set(9.0)),
)
case("set_by_ordering", "ScatterSum", lambda z, b: mix(pt.zeros(N)[z].set(b)), **ORDERING)
case(
    "set_with_repeats",
    "Recomputed",
    lambda z, b: mix(pt.zeros(3)[z].set(b)),
    "AdvancedIncSubtensor",
)

# Reductions, and their numerical traps.
case(
    "long_sums",
    "AxisSum",
    lambda z, b: mix((pt.eq(z[:, None], np.arange(3)) * b[:, None]).sum(0)) + mix(z.mean()),
)
case(
    "short_sums",
    "Fold",
    lambda z, b: mix(z.sum(0)).sum() + mix(pt.prod(z + b[0], axis=1)).sum() + mix(z.min(0)).sum(),
    **GRID,
)
case(
    "constraints",
    "AxisSum",
    lambda z, b: pt.switch(pt.any(z[1:] + z[:-1] > 3) | ~pt.all(z[:20] < z[4:] + 2), -np.inf, b[0]),
    impossible=True,
)
case("clashes", "ScatterSum", lambda z, b: mix(pt.eq(z[:, None], z[3:] - 1).sum()), bounds=(-2, 30))
case("infinity_leaves", "AxisSum", lambda z, b: pt.exp(pt.log(z * 1.0 + (np.arange(N) > 1)).sum()))
case(
    "cancellation",
    "AxisSum",
    lambda z, b: pt.log(pt.sum(pt.switch(pt.eq(z, 1) & (np.arange(N) < 2), 1e18, 1 + b**2))),
)
case(
    "empty_cluster",
    "ScatterSum",
    lambda z, b: pt.sqrt(pt.zeros(3)[z].inc(1e6 * b[:4] ** 2)),
    shape=(4,),
)
case(
    "empty_segment",
    "SegmentSum",
    lambda z, b: pt.sqrt(pt.zeros(9)[np.arange(N) % 9].inc(z * 1e6 * b**2)),
    **BINARY,
)
case(
    "max",
    "Extremum",
    lambda z, b: [mix((z * b).max()), mix((z - np.arange(N) % 5).min()), pt.logsumexp(400 * z * b)],
)
case(
    "softmax",
    "Extremum",
    lambda z, b: [pt.special.log_softmax(z * b, axis=0)[3], mix(pt.special.softmax(z * b, axis=0))],
)

# Products.
case(
    "regression",
    "MatrixVector",
    lambda z, b: pm.logp(pm.Normal.dist(X @ (z * b), 2.0), X[:, 0]),
    **BINARY,
)
case(
    "logistic",
    "MatrixVector",
    lambda z, b: pm.logp(pm.Bernoulli.dist(pt.sigmoid((z * b) @ X.T)), X[:, 0] > 0),
    **BINARY,
)
case("masked_design", "MatrixVector", lambda z, b: mix((X * z) @ b) + mix((X * z * b).sum(1)))
case(
    "varying_matrix",
    "MatrixVector",
    lambda z, b: mix(pt.exp(X * b[0] / 4) @ z) + mix(ENDS[:, :N] @ z).sum(),
)
case(
    "product_cancels",
    "MatrixVector",
    lambda z, b: pt.log(abs(X[:5, :4]) @ pt.switch(z, 1e18, 1.0)),
    shape=(4,),
    **BINARY,
)
case(
    "product_returns_to_zero",
    "MatrixVector",
    lambda z, b: pt.sqrt((abs(X) * (X > 1.2)) @ (z * b**2)),
    **BINARY,
)
case("sparse_matrix", "SegmentSum", lambda z, b: mix(RING @ (z * b)))
case("quadratic_form", "MatrixVector", lambda z, b: z @ SQUARE @ z * b[0])
case("matrix_products", "Fold", lambda z, b: [mix(z @ b.reshape((6, 4))), mix(z @ z.T)], **GRID)
case("batched_product", "Fold", lambda z, b: mix(z @ b.reshape((2, 4, 3))), shape=(2, 3, 4))

# Order.
case("cumulative_sum", "CumulativeSum", lambda z, b: mix(pt.cumsum(b[z])) + mix(pt.cumsum(z)))
case(
    "cumulative_rows",
    "CumulativeSum",
    lambda z, b: mix(pt.cumsum(z * b[0], axis=0)) + mix(pt.cumsum(z, axis=1)),
    **GRID,
)
case(
    "cumulative_swaps",
    "CumulativeSum",
    lambda z, b: pt.log(pt.cumsum(pt.exp(b)[z][:, ::-1], axis=1)),
    **ORDERINGS,
)
case("sort", "Sorted", lambda z, b: mix(pt.sort(z)), bounds=(-3, 9))
case(
    "ranks",
    "Inverse",
    lambda z, b: mix(pt.argsort(z, axis=-1)) + mix(pt.sort(z, axis=-1)),
    **ORDERINGS,
)

# Linear algebra.
case(
    "shared_covariance",
    "Batched",
    lambda z, b: pm.logp(
        pm.MvNormal.dist(b[:6].reshape((3, 2))[z], cov=np.eye(2) + 0.3), np.c_[Y, -Y]
    ),
)
case(
    "covariance_by_label",
    "Batched",
    lambda z, b: pm.logp(
        pm.MvNormal.dist(np.zeros(2), cov=(pt.exp(b[:3, None, None]) * np.eye(2) + 0.3)[z]),
        np.c_[Y, -Y],
    ),
)
case(
    "covariance_of_all",
    "Batched",
    lambda z, b: pm.logp(
        pm.MvNormal.dist(np.zeros(N), cov=pt.eye(N) + pt.eq(z[:, None], z) * b[0] ** 2), Y
    ),
)
case(
    "upper_factor",
    "Batched",
    lambda z, b: mix(
        pt.linalg.solve_triangular(
            pt.linalg.cholesky(pt.diag(z + 1.0) + 0.5, lower=False), b.reshape((4, 6)), lower=False
        )
    ),
    shape=(4,),
)
case(
    "batched_determinant",
    "Batched",
    lambda z, b: mix(pt.linalg.det(z[:, None, None] * np.eye(2) + b[:4].reshape((2, 2)))),
    "Det",
)

# Checks, inner graphs and the fallback.
case("check", "Require", lambda z, b: pm.logp(pm.Normal.dist(b, 2.0 - z), Y), impossible=True)
case(
    "check_of_table",
    "Require",
    lambda z, b: pm.logp(pm.Normal.dist(0.0, (b**2 * (np.arange(N) != 2))[z]), Y),
    impossible=True,
)
case("inner_check", "", lambda z, b: pt.exp(check_parameters(z * b, z[0] < 2)))
case("assertion", "Require", lambda z, b: mix(Assert()(z * b, z[0] < 2)), impossible=True)
case(
    "inner_graph", "", lambda z, b: OpFromGraph([x := pt.dvector()], [pt.log(1 + pt.exp(x))])(z * b)
)
case(
    "column_subset",
    "Recomputed",
    lambda z, b: -((pt.as_tensor(X)[:, pt.eq(z, 1)] @ b[pt.eq(z, 1)] - 1) ** 2),
    "AdvancedSubtensor",
)
case("moving_slice", "Recomputed", lambda z, b: pt.sin(b[: z[0]]), "Subtensor")
case(
    "two_outputs",
    "Recomputed",
    lambda z, b: pt.mul(*pt.linalg.slogdet(SQUARE + pt.diag(z * 1.0))),
    "SLogDet",
)
case(
    "scan",
    "Recomputed",
    lambda z, b: pytensor.scan(
        lambda x, h: pt.tanh(h + x), z * b, pt.zeros((), "float64"), return_updates=False
    ),
    "Scan",
)
case("own_op", "Recomputed", lambda z, b: Cube()(z * b), "Cube")
case("own_op_of_others", "", lambda z, b: Cube()(b)[z])
case(
    "scipy_sparse",
    "Recomputed",
    lambda z, b: mix(
        pytensor.sparse.structured_dot(
            pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(RING)), (z * b)[:, None]
        )
    ),
    "StructuredDot",
)


@pytest.mark.parametrize("name", CASES)
def test_ratios_equal_differences_of_the_full_logp(name):
    nodes, build, fallbacks, has_impossible_moves, options = CASES[name]
    target, impossible = walk(density_of(build, **options))
    assert f"# {nodes}" in target.blueprint.source
    assert {part.name.rstrip("1") for part in target.blueprint.fallbacks} == set(fallbacks.split())
    assert 0 < impossible < 0.9 if has_impossible_moves else impossible == 0


def statistics(z, b):
    return [z.sum(), pt.zeros(3)[z].inc(b), X[:3] @ z]


def test_changes_of_statistics():
    walk(density_of(lambda z, b: z * b, statistics=statistics))


def test_full_logp_as_a_target():
    density = density_of(lambda z, b: b[:3][z], bounds=(0, 3), statistics=lambda z, b: [z.sum()])
    target, impossible = walk(density, compile_full)
    assert impossible > 0
    assert "IndexError" in target.take_error()


def test_a_bad_index_in_numba_code_of_pytensor_is_no_crash():
    density = density_of(lambda z, b: b[z * 10**9], bounds=(0, 1))
    density.compile_kwargs = {"mode": "NUMBA"}
    assert walk(density, compile_full, moves=20)[1] > 0


def test_a_function_of_a_count_is_read_from_a_table():
    _, build, _, _, options = CASES["tabulated"]
    source = compile_ratios(density_of(build, **options)).blueprint.source
    assert "log_gamma(" not in source and "log(" not in source


def test_a_range_too_wide_for_a_machine_integer_gets_no_table():
    density = density_of(lambda z, b: pt.sigmoid(z.sum() / 3), shape=(4,), bounds=(-(2**60), 2**60))
    assert "exp(" in compile_ratios(density).blueprint.source


def test_the_branch_not_taken_rules_out_nothing():
    density = density_of(
        lambda z, b: IfElse(1)(z[0] < 3, b[:3][z[0]], b[5]), shape=(2,), bounds=(0, 3)
    )
    density.compile_kwargs = {"mode": Mode(linker="vm", optimizer="fast_compile")}
    target = compile_ratios(density)
    target.condition_on([np.arange(N, dtype=float)])
    assert target.restart(np.array([2, 0])) == 2
    assert target.move([0], [3]) == 3
