"""What a conditional law can be asked to do with the parents' coordinates `u`, in place.

A law is a function of `(task, u, density, rng, work, *arguments)`. It leaves its log density at
the final `u` in `density[0]`, except after `OVERRELAX`.
"""

import math

DRAW, OVERRELAX, MEASURE = range(3)

# An overrelaxed step takes a Gaussian's deviation `x` to `NOISE * fresh - MIRROR * x`.
MIRROR = 0.95
NOISE = math.sqrt(1 - MIRROR**2)
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
