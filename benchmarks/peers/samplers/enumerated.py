"""The models in NumPyro, which sums their labels out by enumeration."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import sigmoid
from numpyro import factor, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.handlers import mask
from numpyro.ops.indexing import Vindex

from benchmarks.peers.samplers.summed_out import COUNTS, Data


def _label(name: str, law: Any) -> Any:
    return sample(name, law, infer={"enumerate": "parallel"})


def _array(name: str, law: Any, *shape: int) -> Any:
    return sample(name, law.expand(shape).to_event())


def _add_mixture(y: np.ndarray, w: Any, mu: Any, sigma: Any) -> None:
    with plate("rows", y.size):
        z = _label("z", dist.Categorical(w))
        sample("y", dist.Normal(mu[z], sigma[z]), obs=y)


def unit_mixture(data: Data) -> None:
    count = data["concentration"].size
    w = sample("w", dist.Dirichlet(data["concentration"]))
    mu = _array("mu", dist.Normal(0, data["prior_sd"]), count)
    _add_mixture(data["y"], w, mu, jnp.ones(count))


def ordered_mixture(data: Data) -> None:
    w = sample("w", dist.Dirichlet(np.ones(5)))
    mu = sample("mu", dist.ImproperUniform(constraints.ordered_vector, (), (5,)))
    factor("prior", dist.Normal(0, 5).log_prob(mu).sum())
    _add_mixture(data["y"], w, mu, _array("sigma", dist.HalfNormal(2), 5))


def close_mixture(data: Data) -> None:
    w, mu = sample("w", dist.Dirichlet(np.full(2, 2.0))), _array("mu", dist.Normal(0, 2), 2)
    _add_mixture(data["y"], w, mu, _array("sigma", dist.HalfNormal(1), 2))


def lkj_mixture(data: Data) -> None:
    w, mu = sample("w", dist.Dirichlet(np.ones(3))), _array("mu", dist.Normal(0, 2), 3, 4)
    sigma = _array("sigma", dist.HalfNormal(1), 3, 4)
    chol = sigma[:, :, None] * _array("correlation", dist.LKJCholesky(4, 2.0), 3)
    with plate("rows", len(data["y"])):
        z = _label("z", dist.Categorical(w))
        sample("y", dist.MultivariateNormal(mu[z], scale_tril=chol[z]), obs=data["y"])


def lda(data: Data) -> None:
    theta = _array("theta", dist.Dirichlet(np.full(5, 0.5)), 40)
    phi = _array("phi", dist.Dirichlet(np.full(100, 0.5)), 5)
    with plate("tokens", data["word"].size):
        z = _label("z", dist.Categorical(theta[data["doc"]]))
        factor("word", jnp.log(Vindex(phi)[z, data["word"]]))


def hidden_markov(data: Data) -> None:
    """A fourth row of transitions leads into the first state."""
    P = sample("P", dist.Dirichlet(1 + 20 * np.eye(3)).to_event())
    mu, sigma = _array("mu", dist.Normal(0, 3), 3), sample("sigma", dist.HalfNormal(2))
    rows = jnp.vstack([P, jnp.full(3, 1 / 3)])

    def step(previous: Any, y: Any) -> tuple[Any, None]:
        z = _label("z", dist.Categorical(rows[previous]))
        sample("y", dist.Normal(mu[z], sigma), obs=y)
        return z, None

    scan(step, 3, jnp.asarray(data["y"]))


def occupancy(data: Data) -> None:
    occ, det = _array("occ", dist.Normal(0, 1.5), 2), _array("det", dist.Normal(0, 1.5), 2)
    with plate("sites", data["forest"].size, dim=-1):
        z = _label("z", dist.Bernoulli(logits=occ[0] + occ[1] * data["forest"]))
        with plate("visits", 4, dim=-2):
            p = sigmoid(det[0] + det[1] * data["wind"].T)
            sample("y", dist.Bernoulli(z * p), obs=data["y"].T)


def multispecies_occupancy(data: Data) -> None:
    """The gradient of `Binomial` overflows at a chance of zero, so the chance has a floor."""
    species, sites = data["y"].shape
    mu, sigma = _array("mu", dist.Normal(0, 1.5), 3), _array("sigma", dist.HalfNormal(1), 3)
    effects = mu[:, None] + sigma[:, None] * _array("offset", dist.Normal(), 3, species)
    level, slope, detection = effects[:, :, None]
    omega = sample("omega", dist.Beta(1, 1))
    with plate("species", species, dim=-2):
        member = _label("member", dist.Bernoulli(omega))
        with plate("sites", sites, dim=-1):
            z = _label("z", dist.Bernoulli(member * sigmoid(level + slope * data["forest"])))
            sample("y", dist.Binomial(4, z * sigmoid(detection) + 1e-100), obs=data["y"])


def n_mixture(data: Data) -> None:
    """A Poisson variable cannot be enumerated, so it is cut off as in the model summed by hand."""
    abundance = _array("abundance", dist.Normal(0, 2), 2)
    det, y = _array("det", dist.Normal(0, 1.5), 2), data["y"].T
    with plate("sites", data["forest"].size, dim=-1):
        N = y.max(axis=0) + _label("extra", dist.Categorical(logits=jnp.zeros(COUNTS)))
        factor("N", dist.Poisson(jnp.exp(abundance[0] + abundance[1] * data["forest"])).log_prob(N))
        with plate("visits", 3, dim=-2):
            sample("y", dist.Binomial(N, logits=det[0] + det[1] * data["wind"].T), obs=y)


def recapture(data: Data) -> None:
    """An animal counts as alive until it is marked, and its captures count only after that."""
    animals, occasions = data["y"].shape
    phi, p = _array("phi", dist.Beta(1, 1), occasions - 1), sample("p", dist.Beta(1, 1))

    def step(previous: Any, occasion: tuple[Any, Any, Any]) -> tuple[Any, None]:
        survival, is_marked, y = occasion
        with plate("animals", animals, dim=-1):
            z = _label("z", dist.Bernoulli(jnp.where(is_marked, survival * previous, 1.0)))
            with mask(mask=is_marked):
                sample("y", dist.Bernoulli(p * z), obs=y)
        return z, None

    is_marked = jnp.arange(1, occasions)[:, None] > data["first"]
    scan(step, jnp.ones(animals, int), (phi, is_marked, jnp.asarray(data["y"].T[1:])))


def as_in_pymc(draws: dict[str, Any]) -> dict[str, np.ndarray]:
    draws = {name: np.asarray(rows) for name, rows in draws.items()}
    if "correlation" in draws:
        chol = draws.pop("sigma")[..., None] * draws.pop("correlation")
        draws |= {f"chol{k}": chol[:, k, *np.tril_indices(4)] for k in range(3)}
    return draws


MODELS = {
    "easy_mixture": unit_mixture,
    "overlapping_mixture": unit_mixture,
    "ordered_mixture": ordered_mixture,
    "close_mixture": close_mixture,
    "lkj_mixture": lkj_mixture,
    "lda": lda,
    "hidden_markov": hidden_markov,
    "occupancy": occupancy,
    "multispecies_occupancy": multispecies_occupancy,
    "n_mixture": n_mixture,
    "recapture": recapture,
}
