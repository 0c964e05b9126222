"""Checks a newly compiled kernel against scipy's matrix exponential.

The loader enters it by a convention that is internal to numba, so another version could make it
return wrong numbers without any error.
"""

import numpy as np
from scipy.linalg import expm

from hpcsim.compiled.native import Kernel
from hpcsim.model.shapes.ellipsoid import ellipsoid
from hpcsim.spectral.frames import UNIT_GRADIENTS, LabFrame, amounts
from hpcsim.spectral.operators import Operators
from hpcsim.spectral.transient.kernel.integrator import Integrator, interval_table
from hpcsim.spectral.transient.kernel.operators import axis_operators

_GRADIENT = np.array([[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]])
_TOP, _TOLERANCE = 4, 1e-9


def discrepancy(kernel: Kernel) -> float:
    """The error over what is allowed, in a start-up long enough for both kinds of step."""
    body, lab = ellipsoid(5, 1), LabFrame(np.eye(3), tuple(range(len(UNIT_GRADIENTS))))
    operators, times = Operators(body, lab, 2 * _TOP), np.array([0.1, 1, 10, 100])
    drift = np.broadcast_to(amounts(body.drift(_GRADIENT, 2)), (1, 2, len(lab.present)))
    integrator = Integrator(
        kernel,
        interval_table(lab, np.array([[0, times[-1]]]), drift),
        times,
        diffusivity=1 / body.resistance[1],
        tolerance=_TOLERANCE,
        cut_off_tolerance=np.inf,
        lowest=_TOP,
    )
    integrator.use(axis_operators(lab, 2 * _TOP), np.arange(_TOP + 1), operators.isotropic())
    integrator.advance(lambda kind: None)
    found, matrix = integrator.lows, operators.matrix(_GRADIENT, 1.0).toarray()
    exact = [expm(time * matrix)[: found.shape[1], 0] for time in times]
    return float(abs(found - exact).max()) / (10 * _TOLERANCE)
