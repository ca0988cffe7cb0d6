"""Models with a variable for each time or node, as BUGS users write them, and as one vector."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

MOVES = np.array([[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0.1, 0.3, 0.6]])


def _readings(count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(0.5, 1, count)


def summed(count: int, as_vector: bool) -> None:
    if as_vector:
        z = pm.Bernoulli("z", 0.3, shape=count)
    else:
        z = pt.stack([pm.Bernoulli(f"z{t}", 0.3) for t in range(count)])
    pm.Normal("y", z.sum(), 2, observed=0.4 * count)


def _binary_chain(count: int, as_vector: bool) -> list | pt.TensorVariable:
    if as_vector:
        z = pm.Bernoulli("z", 0.5, shape=count)
        pm.Potential("chain", pm.logp(pm.Bernoulli.dist(0.2 + 0.6 * z[:-1]), z[1:]))
        return z
    states = [pm.Bernoulli("z0", 0.5)]
    for t in range(1, count):
        states.append(pm.Bernoulli(f"z{t}", 0.2 + 0.6 * states[-1]))
    return states


def _observe(states: list | pt.TensorVariable, mean: Callable, sigma: object = 1.0) -> None:
    if isinstance(states, list):
        for t, (z, y) in enumerate(zip(states, _readings(len(states)), strict=True)):
            pm.Normal(f"y{t}", mean(z), sigma, observed=y)
    else:
        pm.Normal("y", mean(states), sigma, observed=_readings(states.type.shape[0]))


def chain(count: int, as_vector: bool) -> None:
    _observe(_binary_chain(count, as_vector), lambda z: z)


def stacked(count: int, as_vector: bool) -> None:
    states = _binary_chain(count, as_vector)
    _observe(states if as_vector else pt.stack(states), lambda z: z)


def _label_chain(count: int, as_vector: bool, moves: pt.TensorVariable) -> list | pt.TensorVariable:
    if as_vector:
        z = pm.Categorical("z", np.ones(3) / 3, shape=count)
        pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]))
        return z
    states = [pm.Categorical("z0", np.ones(3) / 3)]
    for t in range(1, count):
        states.append(pm.Categorical(f"z{t}", moves[states[-1]]))
    return states


def labels(count: int, as_vector: bool) -> None:
    means = pt.as_tensor([-1.0, 0.5, 2.0])
    _observe(_label_chain(count, as_vector, pt.as_tensor(MOVES)), lambda z: means[z])


def continuous(count: int, as_vector: bool) -> None:
    moves = pt.special.softmax(pm.Normal("logits", shape=(3, 3)), axis=1)
    means, sigma = pm.StudentT("means", 4, shape=3), pm.HalfNormal("sigma")
    _observe(_label_chain(count, as_vector, moves), lambda z: means[z], sigma)


def conjugate(count: int, as_vector: bool) -> None:
    moves, means = pm.Dirichlet("moves", np.ones((3, 3))), pm.Normal("means", 0, 2, shape=3)
    _observe(_label_chain(count, as_vector, moves), lambda z: means[z])


FORMS = {f.__name__: f for f in (summed, chain, stacked, labels, continuous, conjugate)}
