"""Hamilton's equations for continuous variables, by leapfrog steps.

Momenta are standard normal. The metric is a factor `L` of the covariance that the positions are
taken to have: they move at `L p`, and the force on `p` is the gradient times `L`.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_discrete_hmc.native.buffer import Floats, Ints
from pymc_discrete_hmc.native.cache import inlined, routine
from pymc_discrete_hmc.native.calls import run_cell
from pymc_discrete_hmc.native.intrinsics import accumulate, multiply_add, pointer_to

POSITION, MOMENTUM, FORCE = range(3)  # the rows of a particle


class Surface(NamedTuple):
    """A log density. The call in `cell` fills `logp` and `gradient` for the `position`."""

    position: Floats
    gradient: Floats
    logp: Floats
    cell: Ints
    evaluations: Ints  # one number, which each of them raises


class Integrator(NamedTuple):
    """What warm-up tunes, in place."""

    step_size: Floats  # one number
    scale: Floats  # of each coordinate: the diagonal metric
    factor: Floats  # the dense one, in the lower triangle. It is empty if it will never be used
    is_dense: Ints  # one number


def new_integrator(size: int, may_be_dense: bool) -> Integrator:
    factor = np.eye(size if may_be_dense else 0)
    return Integrator(np.ones(1), np.ones(size), factor, np.zeros(1, np.int64))


@routine
def copy_floats(destination: Floats, source: Floats) -> None:
    """All of one contiguous array, of any shape, to the start of another."""
    room, given = pointer_to(destination), pointer_to(source)
    for k in range(source.size):
        room[k] = given[k]


@inlined
def evaluate(surface: Surface) -> None:
    run_cell(pointer_to(surface.cell))
    surface.evaluations[0] += 1


@routine
def launch(surface: Surface, integrator: Integrator, particle: Floats, rng: Generator) -> float:
    """Give the particle the surface's position and a new momentum. Returns its energy."""
    kinetic = 0.0
    for i in range(surface.position.size):
        particle[POSITION, i] = surface.position[i]
        particle[MOMENTUM, i] = rng.standard_normal()
        kinetic += particle[MOMENTUM, i] ** 2
    _find_force(integrator, surface.gradient, particle[FORCE])
    return 0.5 * kinetic - surface.logp[0]


@routine
def leapfrog(surface: Surface, integrator: Integrator, particle: Floats, time: float) -> float:
    """Move the particle, and the surface with it. Returns the energy after the step."""
    position, momentum, force = particle[POSITION], particle[MOMENTUM], particle[FORCE]
    for i in range(position.size):
        momentum[i] += 0.5 * time * force[i]
    _drift(integrator, position, momentum, time)
    for i in range(position.size):
        surface.position[i] = position[i]
    evaluate(surface)
    _find_force(integrator, surface.gradient, force)
    kinetic = 0.0
    for i in range(position.size):
        momentum[i] += 0.5 * time * force[i]
        kinetic = accumulate(kinetic, momentum[i] * momentum[i])
    return 0.5 * kinetic - surface.logp[0]


@inlined
def _drift(integrator: Integrator, position: Floats, momentum: Floats, time: float) -> None:
    if not integrator.is_dense[0]:
        for i in range(position.size):
            position[i] += time * integrator.scale[i] * momentum[i]
        return
    for i in range(position.size):
        row, speed = integrator.factor[i], 0.0
        for j in range(i + 1):
            speed = accumulate(speed, row[j] * momentum[j])
        position[i] += time * speed


@inlined
def _find_force(integrator: Integrator, gradient: Floats, force: Floats) -> None:
    if not integrator.is_dense[0]:
        for i in range(force.size):
            force[i] = integrator.scale[i] * gradient[i]
        return
    for i in range(force.size):
        row, slope = integrator.factor[i], gradient[i]
        force[i] = 0.0
        for j in range(i + 1):
            force[j] = multiply_add(slope, row[j], force[j])
