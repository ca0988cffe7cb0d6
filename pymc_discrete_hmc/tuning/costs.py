"""What work costs, in nanoseconds and very roughly.

Warm-up chooses by these figures. They rest on counts, since a clock would make the draws depend on
the machine. The cost of a model's ratio comes from the compiler, as `Blueprint.move_cost`.
"""

PARENT = 60.0  # to draw one element of a parent
_LONE_SITE, _WEIGHT_SWEPT, _WEIGHT_MADE = 4.0, 1.8, 0.8  # of independent sites and their labels
_SITE_OVER_RATIO = 0.1  # working out a site's terms afresh, as a share of one ratio
_INSTRUCTION, _WORD = 15.0, 0.4  # on a tape
NUTS_REPORT = 5e4  # PyMC's work and ours on the statistics of NUTS
TRACE = 1e5  # PyMC's work on storing a draw
SCREEN = 300.0  # to screen a flip, beside the product with its column
PRODUCT = 0.3  # for each element of a matrix of data
# For each argument of a circuit's operation, with its slope. A function counts as several.
IN_LOOP, INTERPRETED, FUNCTION_ARGUMENTS = 0.2, 3.0, 10
GATHERED = 1.5  # for each number that is copied for a loop, with its slope
_NUMPY_CALL, _NUMPY_WORD = 3e3, 4.0

# A collapsed sweep that is cheaper than this does not repay the compilation of a second density.
WORTH_A_SECOND_DENSITY = 7e4


def draw_overhead(has_other_steps: bool) -> float:
    """PyMC's work on a draw and ours in Python, with that of a NUTS step if there is one."""
    return 4e5 if has_other_steps else 3e4


def repeat_budget(has_other_steps: bool) -> float:
    """For sweeps that are repeated on the chance that they help."""
    return 1e5 if has_other_steps else 2e4


def ratio(sites: int, weights: int, move_cost: float) -> float:
    """`weights` counts those in the target's table, if its sites are independent."""
    sweep = sites * _LONE_SITE + weights * _WEIGHT_SWEPT
    return sweep / max(weights - sites, 1) if weights else move_cost


def restart(sites: int, weights: int, move_cost: float) -> float:
    return weights * _WEIGHT_MADE if weights else sites * move_cost * _SITE_OVER_RATIO


def leapfrog(size: int) -> float:
    """NUTS's own work on one step, beside the gradient."""
    return 300.0 + 12.0 * size


def redraw(sites: int, labels: int) -> float:
    """Once the probabilities are known."""
    return 12.0 * sites + 2.0 * labels


def tape(instructions: int, words: int, steps_in_numpy: int) -> float:
    return instructions * _INSTRUCTION + words * _WORD + steps_in_numpy * _NUMPY_CALL


def numpy_function(nodes: int, words: int) -> float:
    return (5 + nodes) * _NUMPY_CALL + words * _NUMPY_WORD
