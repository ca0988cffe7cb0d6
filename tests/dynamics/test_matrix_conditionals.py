"""The compiled laws of regression coefficients and of vector means, against exact fractions."""

import math
from fractions import Fraction
from typing import NamedTuple

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_discrete_hmc.dynamics.conditionals import multinormal, regression
from pymc_discrete_hmc.dynamics.conditionals.tasks import DRAW, MEASURE, MIRROR, OVERRELAX
from tests.exactness import ALPHA
from tests.kernels import recompiled

exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
DRAWS, GUARD = 4000, 16


def normal_p_value(columns):
    """Kolmogorov's test of the worst column alone, which is quick, with Bonferroni's bound."""
    count, width = columns.shape
    gaps = special.ndtr(np.sort(columns.T)) - (np.arange(count) + 0.5) / count
    return stats.kstwo.sf(abs(gaps).max() + 0.5 / count, count) * width


class Gaussian:
    """The law for which `equations @ u - sides` is standard normal, found without rounding."""

    def __init__(self, equations, sides):
        rows = equations.T @ np.column_stack([equations, sides])
        self.pivots = []
        for k, row in enumerate(rows):
            self.pivots.append(row[k])
            row /= row[k]
            rows[k + 1 :] -= np.outer(rows[k + 1 :, k], row)
        self.upper, self.mean = rows[:, :-1], rows[:, -1].copy()
        for k in reversed(range(len(rows))):
            self.mean[:k] -= self.upper[:k, k] * self.mean[k]
        logs = [math.log(x.numerator) - math.log(x.denominator) for x in self.pivots]
        self.log_roots = np.array(logs) / 2
        self.root = np.exp(self.log_roots)[:, None] * self.upper.astype(float)

    def log_density(self, u):
        squares = (self.upper @ (exact(u) - self.mean)) ** 2 @ self.pivots
        return self.log_roots.sum() - 0.5 * (float(squares) + u.size * math.log(2 * math.pi))

    def whitened(self, points):
        return (points - self.mean.astype(float)) @ self.root.T

    def draw(self, rng):
        noise = rng.standard_normal((self.mean.size, DRAWS))
        return self.mean.astype(float) + np.linalg.solve(self.root, noise).T

    def p_value(self, points):
        """Of the whitened coordinates and the sums of their pairs, which show correlations."""
        white = self.whitened(points)
        i, j = np.triu_indices(white.shape[1], 1)
        return normal_p_value(np.c_[white, (white[:, i] + white[:, j]) / math.sqrt(2)])


class Regression(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    noise: np.ndarray
    precision: np.ndarray
    spike: np.ndarray
    excess: np.ndarray
    multiplier: np.ndarray
    mean: np.ndarray
    sigma: np.ndarray
    order: np.ndarray

    def sizes(self):
        return self.order.size, regression.work_size(*self.X.shape)

    def equations(self, number):
        design = number(self.X) * number(self.multiplier) / number(self.noise)[:, None]
        equations = np.vstack([design, number(np.eye(self.order.size)) / number(self.sigma)])
        sides = equations @ number(self.mean)
        sides[: len(design)] += number(self.y) / number(self.noise)
        return equations[:, np.argsort(self.order)], sides


class Means(NamedTuple):
    roots: np.ndarray
    means: np.ndarray

    def sizes(self):
        return self.means[0].size, multinormal.work_size(self.means.shape[-1])

    def equations(self, number):
        roots, (_, rows, width) = number(self.roots), self.means.shape
        equations = np.einsum("srij,rq->sriqj", self.roots, np.eye(rows))
        sides = (roots * number(self.means)[:, :, None]).sum(axis=-1)
        return number(equations.reshape(-1, rows * width)), sides.ravel()


def selection(rows, width, count, *, offset=0.0, level=0.0, scale=1.0, twins=False, noises=1):
    """With an `offset` of `X` or a `level` of `y`, the first column is a vague intercept."""
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(rows, width)), rng.uniform(0.5, 2, noises)
    if twins:
        X[:, 1:count:2] = X[:, :1]
    y = level + X[:, 0] + rng.normal(size=rows)
    X, sigma = X * scale + offset, rng.uniform(0.5, 2, width)
    multiplier = rng.choice([-1.5, 1.0], width) * (np.arange(width) < count)
    mean = rng.normal(size=width) / scale
    if offset or level:
        X[:, 0], sigma[0] = 1.0, 1e8
    excess, order = (multiplier * sigma) ** 2, rng.permutation(width)
    return Regression(X, y, noise, noise**-2, np.zeros(0), excess, multiplier, mean, sigma, order)


def spiked(rows, width, count, **options):
    """The rows are rotated so that the spikes add independent noise to them."""
    case, rng = selection(rows, width, count, **options), np.random.default_rng(1)
    spike = rng.uniform(0.01, 0.2, width) * (np.arange(width) > 0)
    rotation, lengths, _ = np.linalg.svd(case.X * np.sqrt(spike))
    precision = 1 / (case.noise**2 + np.pad(lengths, (0, rows - lengths.size)) ** 2)
    multiplier = np.sqrt(spike + case.excess) / case.sigma
    X, y = rotation.T @ case.X, rotation.T @ case.y
    return case._replace(X=X, y=y, precision=precision, spike=spike, multiplier=multiplier)


def vectors(sources, rows, width, *, offset=0.0, thin=1.0, scale=1.0, triangular=False):
    """The last source has seen nothing of the first row, and is `thin` in one direction."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(sources, rows, width, width)) + 2 * np.eye(width)
    roots[-1, :, -1] /= thin
    if sources > 1:
        roots[-1, 0] = 0.0
    means = offset + rng.normal(size=(sources, rows, width))
    return Means((np.tril(roots) if triangular else roots) / scale, means * scale)


CASES = {
    "tall": selection(12, 6, 4),
    "square": selection(5, 6, 5),
    "wide": selection(4, 9, 7),
    "nothing included": selection(5, 3, 0),
    "variances that underflow": selection(5, 3, 0)._replace(multiplier=np.full(3, 1e-200)),
    "one row": selection(1, 3, 2),
    "one column": selection(5, 1, 1),
    "no rows": selection(0, 3, 2),
    "tall with a noise for each row": selection(8, 5, 3, noises=8),
    "wide with a noise for each row": selection(4, 7, 6, noises=4),
    "tall with offsets": selection(6, 5, 5, offset=1e8),
    "wide with offsets": selection(6, 10, 10, offset=1e8),
    "tall with a high level": selection(6, 5, 4, level=1e7),
    "wide with a high level": selection(6, 10, 9, level=1e7),
    "tall and collinear": selection(9, 6, 5, twins=True, scale=1e7),
    "wide and collinear": selection(5, 8, 7, twins=True, scale=1e7),
    "squares that overflow": selection(7, 4, 3, scale=1e160),
    "tall with a spike": spiked(9, 5, 2),
    "wide with a spike": spiked(4, 8, 6),
    "few rows with a spike": spiked(4, 8, 2),
    "only spikes": spiked(4, 6, 0),
    "a high level with a spike": spiked(4, 8, 6, level=1e7),
    "means": vectors(3, 2, 3),
    "triangular roots": vectors(2, 2, 4, triangular=True),
    "the prior alone": vectors(1, 2, 2),
    "means of width one": vectors(2, 3, 1),
    "far means": vectors(2, 2, 3, offset=1e8),
    "a nearly singular covariance": vectors(2, 2, 3, thin=2e-9),
    "tiny means": vectors(2, 2, 2, scale=1e-170),
    "huge means": vectors(2, 2, 2, scale=1e170),
}


def caller(law):
    @numba.njit
    def call(task, points, densities, rng, work, arguments):
        for k in range(len(points)):
            law(task, points[k], densities[k], rng, work, *arguments)

    return call


CALLERS = {Regression: caller(regression.regression), Means: caller(multinormal.multinormal)}


def run(case, task, points, rng, call=None):
    """The new points and their log densities. Only those and the scratch may be written to."""
    points, densities, before = points.copy(), np.zeros((len(points), 1)), [x.copy() for x in case]
    memory = np.full(case.sizes()[1] + 2 * GUARD, np.nan)
    memory[:GUARD] = memory[-GUARD:] = 7.0
    (call or CALLERS[type(case)])(task, points, densities, rng, memory[GUARD:-GUARD], tuple(case))
    assert (memory[:GUARD] == 7.0).all() and (memory[-GUARD:] == 7.0).all()
    for old, new in zip(before, case, strict=True):
        np.testing.assert_array_equal(old, new)
    return points, densities[:, 0]


def drawn(case, count, call=None):
    start = np.full((count, case.sizes()[0]), np.nan)
    return run(case, DRAW, start, np.random.default_rng(1), call)


@pytest.mark.parametrize("name", CASES)
def test_the_log_density(name):
    """The tolerance is that of the marginals, with which these densities are combined."""
    case, rng = CASES[name], np.random.default_rng(2)
    law, (points, densities) = Gaussian(*case.equations(exact)), drawn(case, 3)
    assert densities == pytest.approx([law.log_density(u) for u in points], abs=1e-5)
    others, state = 3 * points - 2 * points[::-1], rng.bit_generator.state
    after, densities = run(case, MEASURE, others, rng)
    assert densities == pytest.approx([law.log_density(u) for u in others], abs=1e-5)
    assert np.array_equal(after, others) and rng.bit_generator.state == state


@pytest.mark.parametrize("name", CASES)
def test_draws_follow_the_law(name):
    case = CASES[name]
    assert Gaussian(*case.equations(exact)).p_value(drawn(case, DRAWS)[0]) > ALPHA


@pytest.mark.parametrize(
    "name", ["tall", "wide with a spike", "means", "a nearly singular covariance"]
)
def test_overrelaxation_keeps_the_law(name):
    case, rng = CASES[name], np.random.default_rng(3)
    law = Gaussian(*case.equations(exact))
    before = law.draw(rng)
    after, mirror = run(case, OVERRELAX, before, rng)[0], MIRROR * isinstance(case, Means)
    fresh = (law.whitened(after) + mirror * law.whitened(before)) / math.sqrt(1 - mirror**2)
    assert min(law.p_value(after), normal_p_value(fresh)) > ALPHA / 2


@numba.njit
def too_wide(out, length, rng):
    for i in range(length):
        out[i] = 1.2 * rng.standard_normal()


@numba.njit
def diagonal_only(lower, x, width):
    for i in range(width):
        x[i] /= lower[i * (width + 1)]


def test_the_draws_of_a_broken_regression_are_caught():
    sound = {k: x for k, x in vars(regression).items() if hasattr(x, "py_func")}
    del sound["regression"], sound["_draw_ridge"]  # only these need compiling again
    call = caller(recompiled(regression, **{**sound, "_normals": too_wide}).regression)
    for case in (CASES["tall"], CASES["wide"], CASES["tall with a spike"]):
        assert Gaussian(*case.equations(exact)).p_value(drawn(case, DRAWS, call)[0]) < ALPHA


def test_the_draws_of_broken_means_are_caught():
    """Only their covariance is wrong."""
    broken = recompiled(multinormal, _fit=multinormal._fit, _solve=diagonal_only)
    points = drawn(CASES["means"], DRAWS, caller(broken.multinormal))[0]
    assert Gaussian(*CASES["means"].equations(exact)).p_value(points) < ALPHA


@pytest.mark.parametrize(
    "case",
    [
        selection(300, 200, 150),
        selection(150, 300, 280),
        selection(300, 200, 150, twins=True, scale=1e3),
        selection(150, 300, 280, twins=True, scale=1e3),
        spiked(150, 300, 40),
        vectors(2, 3, 40),
    ],
)
def test_sizes_at_which_lapack_works_in_blocks(case):
    equations, sides = case.equations(np.asarray)
    (basis, upper), (points, densities) = np.linalg.qr(equations), drawn(case, 3)
    white = points @ upper.T - sides @ basis
    expected = stats.norm.logpdf(white).sum(axis=1) + np.log(abs(upper.diagonal())).sum()
    assert densities == pytest.approx(expected, abs=1e-5)
    assert normal_p_value(white.reshape(-1, 1)) > ALPHA


@pytest.mark.parametrize("fault", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    "name", ["tall", "wide", "tall with offsets", "wide with a spike", "only spikes", "means"]
)
def test_a_faulty_number_gives_nan(name, fault, capfd):
    """The first column is in the model, and the first row of means has a source with no count."""
    case, rng = CASES[name], np.random.default_rng(4)
    points = drawn(case, 1)[0]
    for field, x in case._asdict().items():
        if x.size and x.dtype == float:
            spoilt = x.copy()
            spoilt[(-1, *[0] * (x.ndim - 1))] = fault
            faulty = case._replace(**{field: spoilt})
            for task in (DRAW, MEASURE):
                assert np.isnan(run(faulty, task, points, rng)[1]).all(), field
            for task in (DRAW, OVERRELAX):
                assert np.isnan(run(faulty, task, points, rng)[0]).any(), field
    points[0, -1] = fault
    assert np.isnan(run(case, MEASURE, points, rng)[1]).all()
    assert capfd.readouterr() == ("", "")  # LAPACK prints its complaints


@pytest.mark.parametrize("shape", [(50, 100_000), (100_000, 50), (2000, 2000)])
def test_the_scratch_is_a_small_multiple_of_the_design(shape):
    assert regression.work_size(*shape) < 6 * math.prod(shape)
