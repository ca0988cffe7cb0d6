"""Redraw every figure of Barboni, Grazzi and Zanella, "Hamiltonian dynamics for sampling on
discrete spaces". `docs/paper.md` compares the results with theirs."""

import discretization
import flow
import lattice
import scaling
import traces
from running import main

if __name__ == "__main__":
    main(*(script.experiment for script in (traces, scaling, flow, discretization, lattice)))
