"""What the tests of the extra families share."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_discrete_hmc.collapse import find_collapse
from tests.collapse.support import Case


def case_from(body):
    with pm.Model() as model:
        body()
    return Case(model)


def mostly_slow(table):
    """The names of its models. A quick run has only the first two."""
    return [pytest.param(x, marks=[pytest.mark.slow] * (k > 1)) for k, x in enumerate(table)]


def names(case, values):
    return {case.model.values_to_rvs[value].name for value in values}


def assert_collapses(body, expected, extras):
    """The first round's parents stay collapsed, and they alone are claimed."""
    case = case_from(body)
    assert case.collapsed == set(expected), case.notes
    assert names(case, case.collapse.extras) == set(extras)
    first = find_collapse(case.prepared, with_extras=False)
    assert names(case, first.values) == set(expected) - set(extras)
    case.assert_factorises()
    return case


def assert_is_refused(body):
    """By a proof. The trials of the formulas are only a second line of defence."""
    case = case_from(body)
    assert not case.collapse.extras
    assert "says otherwise" not in case.notes
    assert "not understood" not in case.notes


def uniform_p_value(uniforms):
    """Bonferroni's bound over each column, and the difference of each pair of them."""
    columns = np.transpose(uniforms)
    tested = [*columns, *((a - b) % 1 for k, a in enumerate(columns) for b in columns[:k])]
    return min(stats.kstest(x, "uniform").pvalue for x in tested) * len(tested)
