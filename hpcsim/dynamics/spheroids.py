"""Classical results for spheroids in shear. `ratio` is length over diameter: λ, or 1/λ for a disk.

They use neither `Ellipsoid` nor the equation of motion, so they are a check on both.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import beta, hyp2f1

from hpcsim.errors import InputError


class JefferyViscosities(NamedTuple):
    tumbling: float  # the symmetry axis in the flow plane
    log_rolling: float  # the symmetry axis along the vorticity


class WeakNoiseLimit(NamedTuple):
    """A spheroid's averages in shear as Pe → ∞.

    Attributes:
        eta: The intrinsic viscosity. It has no Brownian part in this limit.
        sin_squared: ⟨sin²θ⟩ of the symmetry axis, with θ its angle from the vorticity.
    """

    eta: float
    sin_squared: float


def _check(ratio: float) -> None:
    if not 0 < ratio < np.inf:
        raise InputError(f"an aspect ratio must be positive and finite, not {ratio}")


def _integral(ratio: float, power: int, axial: float, transverse: int) -> float:
    """r ∫ x^power dx / ((r² + x)^axial (1 + x)^transverse) in closed form."""
    total = axial + transverse
    rest = total - power - 1
    if ratio <= 1:
        series = hyp2f1(axial, rest, total, 1 - ratio**2)
    else:
        series = hyp2f1(transverse, rest, total, 1 - ratio**-2) * ratio ** (-2 * rest)
    return float(ratio * beta(power + 1, rest) * series)


def _viscosity(ratio: float, sin_squared: float, xy_squared: float) -> float:
    """S₁₂ from the moments ⟨n_x² + n_y²⟩ and ⟨n_x² n_y²⟩ of the symmetry axis.

    The strain splits into a stretch along the axis, a shear along it and a shear across it. Each
    dissipates in proportion to its square.
    """
    stretch = 1.5 * xy_squared
    along = sin_squared / 2 - 2 * xy_squared
    across = 0.5 - stretch - along
    return (
        stretch * 4 / (3 * _integral(ratio, 1, 1.5, 2))
        + along * 4 / ((1 + ratio**2) * _integral(ratio, 0, 1.5, 2))
        + across * 2 / _integral(ratio, 0, 0.5, 3)
    )


def jeffery_viscosities(ratio: float) -> JefferyViscosities:
    """η on the two extreme orbits (Jeffery 1922)."""
    _check(ratio)
    return JefferyViscosities(
        _viscosity(ratio, 1, ratio / (2 * (1 + ratio) ** 2)), _viscosity(ratio, 0, 0)
    )


def weak_noise_limit(ratio: float) -> WeakNoiseLimit:
    """Averages as Pe → ∞, over the distribution f(C) of Jeffery orbits of Leal and Hinch (1971).

    With C² = (n_x²/r² + n_y²)/n_z², no net diffusion across any orbit means

        d ln(f/C) / dC = −3C (2 + HC²) / (HC⁴ + KC² + M),
        H = r² + 1,   K = (r² + 14 + 1/r²)/4,   M = 1 + 1/r².

    Integrating this beside the moments avoids the three branches of its closed form.
    """
    _check(ratio)
    h, k, m = ratio**2 + 1, (ratio**2 + 14 + ratio**-2) / 4, 1 + ratio**-2

    def rates(log_c: float, state: list[float]) -> list[float]:
        c2 = np.exp(2 * log_c)
        # The reciprocals of the largest and the smallest n_z on the orbit.
        a, b = np.sqrt(1 + c2), np.sqrt(1 + ratio**2 * c2)
        xy_squared = (ratio * c2 / (a + b)) ** 2 / (2 * a * b)
        weight = ratio * c2 * np.exp(state[0])
        slope = -3 * c2 * (2 + h * c2) / (h * c2**2 + k * c2 + m)
        return [slope, weight, weight * (1 - 1 / (a * b)), weight * xy_squared]

    reach = abs(np.log(ratio))
    span = (-reach - 16, reach + 32)
    solution = solve_ivp(rates, span, np.zeros(4), "DOP853", rtol=1e-11, atol=1e-16, max_step=1.0)
    _, total, sin_squared, xy_squared = solution.y[:, -1].tolist()
    sin_squared /= total
    return WeakNoiseLimit(_viscosity(ratio, sin_squared, xy_squared / total), sin_squared)
