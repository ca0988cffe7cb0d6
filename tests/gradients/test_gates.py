"""A product with data works out no slope for a column that an indicator has switched off."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_discrete_hmc.gradients.lowering import blocks
from pymc_discrete_hmc.ratios.density import Density, Domain
from tests.gradients.circuits import function_of, plan_of

P = 20
X, ON = np.random.default_rng(0).normal(size=(3, P)), np.arange(P) % 2
# Each with its slope in `b`, and whether the columns that are off may be skipped.
VECTORS = {
    "product": (lambda z, b: 2 * b * z, 2 * ON, True),
    "switch": (lambda z, b: pt.switch(z, b, 0.5), ON, True),
    "other_branch": (lambda z, b: pt.switch(z, 0, b), 1 - ON, False),
    "sum": (lambda z, b: z + b, 1, False),
}


@pytest.mark.parametrize("name", VECTORS)
def test_slopes_are_right_even_at_zero(name, monkeypatch):
    def watched(self, values, slopes):
        seen.append(slopes.arguments)
        return backward(self, values, slopes)

    vector, factor, is_gated = VECTORS[name]
    z, b, seen = pt.lvector("z"), pt.dvector("b"), []
    backward = blocks.DataProduct.backward
    monkeypatch.setattr(blocks.DataProduct, "backward", watched)
    term = pt.exp(pt.dot(X, vector(z, b)))
    plan = plan_of(Density([term], [Domain(z, (P,), (0, 1))], {b: np.zeros(P)}))
    slopes = function_of(plan)(np.append(ON, np.zeros(P)))[1]
    expected = term.eval({z: ON, b: np.zeros(P)}, mode="FAST_COMPILE") @ X * factor
    np.testing.assert_allclose(slopes[P:], expected, atol=1e-12)
    assert np.count_nonzero(seen[0]) == (ON.sum() if is_gated else P)
