"""Priors as `location + scale * noise`, on the scale of their value variables."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_discrete_hmc.collapse.view import Factor
from pymc_discrete_hmc.dynamics.slabs import LAPLACE, NORMAL, STUDENT
from pymc_discrete_hmc.dynamics.vacancies import LOG_GAMMA, LOGIT_BETA
from pymc_discrete_hmc.model.graphs import constant, doubles

Number: TypeAlias = Variable | float


class Form(NamedTuple):
    kind: int  # of the noise
    location: Number
    scale: Number
    shape: Number = 1.0
    second_shape: Number = 1.0


def _half_student(nu: Number, scale: Variable) -> Form:
    """Its square, over `nu`, is a quotient of two Gamma variables."""
    return Form(LOGIT_BETA, pt.log(scale) + pt.log(nu) / 2, 0.5, 0.5, nu / 2)


# By law and transform, from the parameters as the Op has them.
_FORMS: dict[tuple[type, str | None], Callable[..., Form]] = {
    (pm.Normal.rv_type, None): lambda mean, scale: Form(NORMAL, mean, scale),
    (pm.Laplace.rv_type, None): lambda mean, scale: Form(LAPLACE, mean, scale),
    (pm.StudentT.rv_type, None): lambda nu, mean, scale: Form(STUDENT, mean, scale, nu),
    (pm.Cauchy.rv_type, None): lambda mean, scale: Form(STUDENT, mean, scale),
    (pm.Logistic.rv_type, None): lambda mean, scale: Form(LOGIT_BETA, mean, scale),
    (pm.Uniform.rv_type, "interval"): lambda *_: Form(LOGIT_BETA, 0.0, 1.0),
    (pm.Beta.rv_type, "logodds"): lambda a, b: Form(LOGIT_BETA, 0.0, 1.0, a, b),
    (pm.LogNormal.rv_type, "log"): lambda mean, scale: Form(NORMAL, mean, scale),
    (pm.HalfNormal.rv_type, "log"): lambda _, scale: Form(
        LOG_GAMMA, pt.log(scale) + math.log(2) / 2, 0.5, 0.5
    ),
    (pm.HalfStudentT.rv_type, "log"): _half_student,
    (pm.HalfCauchy.rv_type, "log"): lambda scale: _half_student(constant(1.0), scale),
    (pm.Exponential.rv_type, "log"): lambda scale: Form(LOG_GAMMA, pt.log(scale), 1.0),
    (pm.Gamma.rv_type, "log"): lambda a, scale: Form(LOG_GAMMA, pt.log(scale), 1.0, a),
    (pm.InverseGamma.rv_type, "log"): lambda a, scale: Form(LOG_GAMMA, pt.log(scale), -1.0, a),
    (pm.Weibull.rv_type, "log"): lambda a, scale: Form(LOG_GAMMA, pt.log(scale), 1 / a),
}


def standard_form(law: Factor) -> Form | None:
    """Its numbers are all graphs."""
    transform = getattr(law.transform, "name", law.transform)
    if not (law.parameters and (make := _FORMS.get((type(law.op), transform)))):
        return None
    kind, *numbers = make(*map(doubles, law.parameters))
    return Form(kind, *(x if isinstance(x, Variable) else constant(x) for x in numbers))
