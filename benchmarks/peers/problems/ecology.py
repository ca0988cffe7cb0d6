"""Animals that are there but not always seen."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from benchmarks.peers.problems.problem import Arrays, Problem, only


def occupancy() -> Problem:
    rng = np.random.default_rng(0)
    forest, wind = rng.normal(size=1000), rng.normal(size=(1000, 4))
    present = rng.binomial(1, expit(0.2 + forest))
    y = rng.binomial(1, present[:, None] * expit(-0.5 - 0.6 * wind))
    with pm.Model() as model:
        occ, det = pm.Normal("occ", 0, 1.5, shape=2), pm.Normal("det", 0, 1.5, shape=2)
        z = pm.Bernoulli("z", logit_p=occ[0] + occ[1] * forest)
        pm.Bernoulli("y", z[:, None] * pm.math.invlogit(det[0] + det[1] * wind), observed=y)

    def quantities(draws: Arrays) -> dict[str, np.ndarray]:
        return {"occ": draws["occ"], "det": draws["det"], "occupied": draws["z"].sum(axis=1)}

    truth = {"occ": np.array([0.2, 1.0]), "det": np.array([-0.5, -0.6]), "z": present}
    return Problem(model, {"forest": forest, "wind": wind, "y": y}, truth, quantities)


def multispecies_occupancy(species: int = 40, sites: int = 60) -> Problem:
    """Only a species of the region can be at a site. `y` counts sightings in four visits.

    The rows of `effects` are each species' occupancy, its slope on forest, and its detection.
    """
    rng = np.random.default_rng(0)
    means, scales = np.array([-1.0, 0.5, -1.2]), np.array([1.2, 0.6, 1.0])
    forest, noise = rng.normal(size=sites), rng.normal(size=(3, species))
    level, slope, detection = (means[:, None] + scales[:, None] * noise)[:, :, None]
    members = rng.binomial(1, 0.75, species)
    present = rng.binomial(1, members[:, None] * expit(level + slope * forest))
    y = rng.binomial(4, present * expit(detection))
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 1.5, shape=3), pm.HalfNormal("sigma", 1, shape=3)
        effects = mu[:, None] + sigma[:, None] * pm.Normal("offset", shape=(3, species))
        member = pm.Bernoulli("member", pm.Beta("omega", 1, 1), shape=species)
        psi = pm.math.invlogit(effects[0][:, None] + effects[1][:, None] * forest)
        z = pm.Bernoulli("z", member[:, None] * psi)
        pm.Binomial("y", 4, z * pm.math.invlogit(effects[2])[:, None], observed=y)
    truth = {"mu": means, "sigma": scales, "offset": noise, "omega": 0.75}
    truth |= {"member": members, "z": present}
    return Problem(model, {"forest": forest, "y": y}, truth, only("omega", "mu", "sigma"))


def n_mixture(sites: int = 150) -> Problem:
    """Each site's animals are counted three times, and about two in five are seen."""
    rng = np.random.default_rng(4)
    forest, wind = rng.normal(size=sites), rng.normal(size=(sites, 3))
    animals = rng.poisson(np.exp(1.5 + 0.5 * forest))
    y = rng.binomial(animals[:, None], expit(-0.5 + 0.3 * wind))
    with pm.Model() as model:
        abundance, det = pm.Normal("abundance", 0, 2, shape=2), pm.Normal("det", 0, 1.5, shape=2)
        N = pm.Poisson("N", pt.exp(abundance[0] + abundance[1] * forest))
        pm.Binomial("y", N[:, None], pm.math.invlogit(det[0] + det[1] * wind), observed=y)
    truth = {"abundance": np.array([1.5, 0.5]), "det": np.array([-0.5, 0.3]), "N": animals}
    data = {"forest": forest, "wind": wind, "y": y}
    return Problem(model, data, truth, only("abundance", "det"))


def _capture_histories(animals: int, occasions: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """When each animal was marked, and from then on when it was alive and when caught."""
    rng, shape = np.random.default_rng(0), (animals, occasions)
    first = np.arange(animals) % (occasions - 1)
    since = np.arange(occasions) - first[:, None]
    alive = (since >= 0) & (since < rng.geometric(0.3, animals)[:, None])
    caught = alive & ((since == 0) | (rng.random(shape) < 0.45))
    return first, alive.astype(int), caught.astype(int)


def recapture(animals: int = 300, occasions: int = 7) -> Problem:
    """The Cormack-Jolly-Seber model, an occasion at a time, with a survival for each interval."""
    first, alive, y = _capture_histories(animals, occasions)
    truth = {"phi": np.full(occasions - 1, 0.7), "p": 0.45}
    with pm.Model() as model:
        phi, p = pm.Beta("phi", 1, 1, shape=occasions - 1), pm.Beta("p", 1, 1)
        previous = pt.as_tensor((first == 0).astype(int))
        for t in range(1, occasions):
            marked = np.flatnonzero(first < t)
            z = pm.Bernoulli(f"z{t}", phi[t - 1] * previous[marked])
            pm.Bernoulli(f"y{t}", p * z, observed=y[marked, t])
            previous = pt.as_tensor((first == t).astype(int))[marked].set(z)
            truth[f"z{t}"] = alive[marked, t]
    return Problem(model, {"first": first, "y": y}, truth, only("phi", "p"))
