"""The flow of a ring of Stokeslets whose strength varies as one harmonic of the azimuth φ.

Forces and velocities are (f_r cos mφ, f_φ sin mφ, f_z cos mφ), and for m = 0 the middle one is a
uniform swirl. With σ = sin²(φ/2) the squared distance between two rings is d² + 4rr′σ, and every
numerator is a polynomial in σ.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ellipe, ellipkm1

from tools.stokes.coefficients import Array

SIGMA = Polynomial([0.0, 1.0])
COSINE = 1 - 2 * SIGMA
SINE_SQUARED = 4 * SIGMA * (1 - SIGMA)
# cos mφ, and sin φ sin mφ, for m = 0, 1 and 2.
HARMONICS = [
    (SIGMA**0, 0 * SIGMA),
    (COSINE, SINE_SQUARED),
    (2 * COSINE**2 - 1, 2 * COSINE * SINE_SQUARED),
]
POWERS = 5


def _distant_moments(gap: Array, span: Array) -> Array:
    """Integrate the moments of `Rings` by the midpoint rule, exact to rounding for gap ≥ span."""
    sigma = np.sin((np.arange(12) + 0.5) * np.pi / 24) ** 2
    weights = np.pi / 6 * sigma ** np.arange(POWERS)[:, None]
    square = gap + span * sigma[:, None]
    inverse = 1 / np.sqrt(square)
    return np.array([weights @ inverse, weights @ (inverse / square)])


def _close_moments(gap: Array, span: Array) -> Array:
    """Find the moments of `Rings` by recurrence from the complete elliptic integrals.

    The recurrence is stable where gap < span.
    """
    total = gap + span
    of_distance = 4 * np.sqrt(total) * ellipe(span / total)
    first = [4 * ellipkm1(gap / total) / np.sqrt(total)]
    first.append((of_distance - gap * first[0]) / span)
    for k in range(POWERS - 2):
        above = (2 * k + 2) * (span - gap) * first[k + 1] + (2 * k + 1) * gap * first[k]
        first.append(above / ((2 * k + 3) * span))
    third = [of_distance / (gap * total)]
    for k in range(POWERS - 1):
        third.append((first[k] - gap * third[k]) / span)
    return np.array([first, third])


class Rings:
    """Pairs of a target ring of radius r and a source ring at (r − dr, z − dz)."""

    def __init__(self, r: Array, dr: Array, dz: Array) -> None:
        self.r, self.dr, self.dz = r, dr, dz
        gap, span = dr**2 + dz**2, 4 * r * (r - dr)
        close = gap < span
        # ∮ σᵏ (gap + span σ)^(−p/2) dφ for p = 1 and 3, as [p, k, pair].
        self._moments = np.empty((2, POWERS, len(r)))
        self._moments[..., close] = _close_moments(gap[close], span[close])
        self._moments[..., ~close] = _distant_moments(gap[~close], span[~close])

    def _first(self, numerator: Polynomial) -> Array:
        """Integrate a polynomial in σ, over the distance, round the ring."""
        return np.dot(numerator.coef, self._moments[0, : len(numerator)])

    def _third(self, numerator: Polynomial) -> Array:
        """Integrate a polynomial in σ, over the cube of the distance, round the ring."""
        return np.dot(numerator.coef, self._moments[1, : len(numerator)])

    def potential(self, mode: int) -> Array:
        """Return the ring's potential, ∮ cos mφ / 4π|x − x′| dφ."""
        return self._first(HARMONICS[mode][0]) / (4 * np.pi)

    def stokeslet(self, mode: int) -> Array:
        """Integrate the Stokeslet over φ, as [velocity, force, pair] in the order r, φ, z."""
        r, source, dr, dz = self.r, self.r - self.dr, self.dr, self.dz
        cos, sin = HARMONICS[mode]
        c0, c1, c2 = (self._third(cos * SIGMA**k) for k in range(3))
        s0, s1 = (self._third(sin * SIGMA**k) for k in range(2))
        parallel, crossed = self._first(cos * COSINE), self._first(sin)
        kernel = [
            [
                parallel + dr**2 * (c0 - 2 * c1) - 4 * r * source * c2,
                -crossed - r * (dr * s0 + 2 * source * s1),
                dz * (dr * c0 + 2 * source * c1),
            ],
            [
                -crossed + source * (dr * s0 - 2 * r * s1),
                parallel + 4 * r * source * (c1 - c2),
                source * dz * s0,
            ],
            [dz * (dr * c0 - 2 * r * c1), -r * dz * s0, self._first(cos) + dz**2 * c0],
        ]
        return np.array(kernel) / (8 * np.pi)
