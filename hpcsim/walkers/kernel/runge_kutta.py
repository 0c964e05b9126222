"""A six-stage Runge–Kutta method of order four, in Williamson's low-storage form:

    slope ← CARRY[i] slope + δt f(q),    q ← q + WEIGHT[i] slope.

The eight order conditions leave three of its coefficients free. They are chosen so that a step
backwards nearly undoes a step forwards in Jeffery's equations. A reversible method does not drift
across orbits, and that drift is what limits the step at weak noise.
benchmarks/fit_runge_kutta.py makes the fit.
"""

import numpy as np

CARRY = (
    0.0,
    -0.41233460390375093,
    -1.2595008441459625,
    -3.1588384248389834,
    -0.42274709470127037,
    -2.176247865790121,
)
WEIGHT = (
    0.1597280769937312,
    0.4321338452410862,
    0.8418253943885488,
    0.306448459133014,
    0.426808753331166,
    0.08088861095183404,
)

# Dividing the slope by the carries so far saves their multiplications:
# slope ← slope + SLOPE_SCALES[i] δt f(q),  q ← q + STRIDES[i] slope.
_CARRIED = np.cumprod((1.0, *CARRY[1:]))
SLOPE_SCALES = tuple((1 / _CARRIED).tolist())
STRIDES = tuple((WEIGHT * _CARRIED).tolist())
# The share of the step that has passed at each stage.
NODES = (0.0, *np.cumsum(STRIDES * np.cumsum(SLOPE_SCALES))[:-1].tolist())
