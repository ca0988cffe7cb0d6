"""Section 8.2: on a large hypercube, `(z, p)` follows a Hamiltonian flow."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from running import Results, Run, exact_step, main, run, save, unadjusted_step
from targets import hypercube

STEP = 0.2  # in units of m. The smallest orbits have a period of 13.3.
STEPS = 300


def hamiltonian(z: np.ndarray, p: np.ndarray) -> np.ndarray:
    """`p²/2 - log h(z)`, where `h(z) = 2z(1 - z)/3` for Barker's function."""
    with np.errstate(divide="ignore"):
        return p**2 / 2 - np.log(2 * z * (1 - z) / 3)


def change_in_hamiltonian(chain: Run) -> float:
    energy = hamiltonian(chain.slow, chain.momentum)
    return abs(energy[-1] - energy[0])


def experiment(quick: bool, folder: Path) -> Results:
    m, runs = (500, 10) if quick else (2000, 20)
    start = np.concatenate([np.zeros(m), np.arange(m) < 0.7 * m, np.ones(m)]).astype(np.int64)
    target = hypercube(m)._replace(start=lambda rng: start)
    options = {"step_size": STEP * m, "n_steps": 1, "record_momentum": True}
    steps = {
        "Euler": unadjusted_step(target, integrator="euler", refresh_rate=0, **options),
        "leapfrog": unadjusted_step(target, refresh_rate=0, **options),
        "leapfrog with refresh": unadjusted_step(target, **options),
        "exact": exact_step(target, duration=STEP * m, refresh_rate=0, record_momentum=True),
    }
    figure, axes = plt.subplots(2, 4, figsize=(12, 5.5), sharey="row", layout="constrained")
    results, times = {}, STEP * np.arange(1, STEPS + 1)
    for (orbit, energy), (name, step) in zip(axes.T, steps.items(), strict=True):
        is_compared = name in ("Euler", "leapfrog")
        chains = [run(step, target, STEPS, seed) for seed in range(runs if is_compared else 1)]
        z, p = chains[0].slow, chains[0].momentum
        orbit.plot(z, p, lw=0.8)
        orbit.set(title=name, xlabel="z", xlim=(0, 1))
        energy.plot(times, hamiltonian(z, p), lw=0.8)
        energy.set(xlabel="time / m")
        if is_compared:
            changes = list(map(change_in_hamiltonian, chains))
            results[f"{name}: median change in the Hamiltonian"] = np.median(changes)
    axes[0, 0].set_ylabel("p")
    axes[1, 0].set_ylabel("Hamiltonian")
    save(figure, folder, "flow")
    return results


if __name__ == "__main__":
    main(experiment)
