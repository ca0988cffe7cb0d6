"""The manual's recipes for prediction, on a posterior that is known."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_discrete_hmc as dhmc
from tests.pages import ROOT, interpret_and_shorten, run_page
from tests.summaries.traces import trace

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Estimated shape")]

WEIGHTS, MEANS = np.array([0.2, 0.5, 0.3]), np.array([10.0, 21.0, 33.0])


def known_posterior(**options):
    """The components are in another order in each draw. Nearly all labels are the middle one's."""
    rng, count = np.random.default_rng(0), len(pm.modelcontext(None).coords["component"])
    orders = rng.permuted(np.tile(np.arange(count), (2, 20, 1)), axis=-1)
    weights = np.resize(WEIGHTS, count) * 3 / count
    return trace(
        weight=(["component"], weights[orders]),
        mean=(["component"], np.resize(MEANS, count)[orders]),
        sigma=rng.uniform(0.9, 1.1, (2, 20)),
        label=(["galaxy"], orders.argsort(axis=-1)[..., [0, *[1] * 80, 2]]),
    )


@pytest.fixture(scope="module")
def page():
    with pytest.MonkeyPatch.context() as patch:
        interpret_and_shorten(patch)
        patch.setattr(pm, "sample", known_posterior)
        patch.setattr(dhmc, "DiscreteHMC", dict)
        return run_page(ROOT / "docs" / "comparison.md")


def test_replicates_follow_the_weights_and_not_the_fitted_labels(page):
    """The false-alarm rate is 1 in 10,000."""
    replicates = page["check"].posterior_predictive["velocity"].values.ravel()
    counts = np.bincount(abs(replicates[:, None] - MEANS).argmin(axis=1), minlength=3)
    assert stats.chisquare(counts, replicates.size * WEIGHTS).pvalue > 1e-4


def test_new_rows_are_classified_by_bayes_rule(page):
    sigma = page["idata"].posterior["sigma"].values.reshape(-1, 1, 1)
    joint = WEIGHTS * stats.norm.pdf(page["new"][:, None], MEANS, sigma)
    expected = (joint / joint.sum(axis=-1, keepdims=True)).mean(axis=0)
    order = page["aligned"].posterior["mean"].values[0, 0].argsort()
    assert_allclose(page["membership"].values[:, order], expected, rtol=1e-6)
