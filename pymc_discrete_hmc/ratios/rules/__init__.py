"""The lowering rules, a file for each family of Ops. Importing a file registers its rules."""

from pymc_discrete_hmc.ratios.rules import (
    checks,
    composites,
    elementwise,
    indexing,
    linear_algebra,
    moments,
    movement,
    ordering,
    products,
    reductions,
    regression,
    scatter,
    shapes,
)

__all__ = [
    "checks",
    "composites",
    "elementwise",
    "indexing",
    "linear_algebra",
    "moments",
    "movement",
    "ordering",
    "products",
    "reductions",
    "regression",
    "scatter",
    "shapes",
]
