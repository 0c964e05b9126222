"""Hydrodynamic coefficients of an ellipsoid in Stokes flow (Jeffery 1922)."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpcsim.physics import Array

# x[NEXT][i] is x_j and x[LAST][i] is x_k.
NEXT = [1, 2, 0]
LAST = [2, 0, 1]


@lru_cache(maxsize=4096)
def _jeffery_integrals(lam: float, kappa: float) -> Array:
    """Jeffery's α, α′ and α″ as rows, each times a₁a₂a₃.

    The trapezoidal rule in ln x is exact to rounding for these analytic integrands, and, unlike
    differences of elliptic integrals, loses nothing near a spheroid or at a large λ.
    """
    spacing = 0.25
    x = np.exp(np.arange(-42.0, 2 * np.log(lam) + 30.0, spacing))
    shifted = np.array([[1.0], [kappa], [lam]]) ** 2 + x
    weight = spacing * x * kappa * lam / np.sqrt(shifted.prod(axis=0))
    pair = weight / (shifted[NEXT] * shifted[LAST])
    integrals = np.array([weight / shifted, pair, x * pair]).sum(axis=2)
    integrals.flags.writeable = False
    return integrals


@dataclass(frozen=True)
class Ellipsoid:
    """The shape with semi-axes in the ratio 1 : kappa : lam, where 1 ≤ kappa ≤ lam."""

    lam: float
    kappa: float

    @property
    def squares(self) -> Array:
        """Squared semi-axes, in units of the shortest."""
        return np.array([1.0, self.kappa, self.lam]) ** 2

    @property
    def _integrals(self) -> Array:
        return _jeffery_integrals(self.lam, self.kappa)

    @property
    def _pair_sums(self) -> Array:
        return self.squares[NEXT] + self.squares[LAST]

    @property
    def depolarisation(self) -> Array:
        """L_i = α_i/2, which sum to 1."""
        return self._integrals[0] / 2

    @cached_property
    def resistance(self) -> Array:
        """K_i, the torque per angular velocity about nⁱ in units of μV; 6 for a sphere."""
        weighted = self.squares * self._integrals[0]
        return 4 * self._pair_sums / (weighted[NEXT] + weighted[LAST])

    @cached_property
    def coupling(self) -> Array:
        """Bretherton's B_i, in ω_i = Ω_i + B_i E_jk."""
        return (self.squares[NEXT] - self.squares[LAST]) / self._pair_sums

    def drift(self, gradient: Array, axis: int) -> Array:
        """W + B E, the flow whose material lines turn as a spheroid's axis of revolution does.

        This form keeps the digits of 1 − |B|, which is 2·10⁻¹⁰ at λ = 10⁵.
        """
        along, across = self.squares[axis], self.squares[1]
        return (along * gradient - across * gradient.T) / (along + across)

    @cached_property
    def shear_stiffness(self) -> Array:
        """t_i in the torque-free stresslet S_jk = t_i E_jk; 5 for a sphere."""
        return 4 / (self._integrals[1] * self._pair_sums)

    @cached_property
    def normal_stiffness(self) -> Array:
        """w_i in S_ii = 3 w_i E_ii − Σ_m w_m E_mm; 5/3 for a sphere."""
        alpha = self._integrals[2]
        return 4 / 3 * alpha / (alpha * alpha[NEXT]).sum()

    @property
    def brownian_weights(self) -> Array:
        """b_i in the direct Brownian stress Σ_i b_i ⟨nⁱnⁱ⟩ / Pe."""
        return self.coupling[LAST] - self.coupling[NEXT]

    def diffusivity(self, peclet: float) -> Array:
        """Rotational diffusivities D_i = 1/(Pe K_i) about the three axes, in units of s."""
        return 1 / (peclet * self.resistance)

    @property
    def isotropic_viscosity(self) -> float:
        """Intrinsic viscosity of randomly oriented particles, without the Brownian stress."""
        return float(self.shear_stiffness.sum() + 2 * self.normal_stiffness.sum()) / 10

    @property
    def zero_shear_viscosity(self) -> float:
        """Total intrinsic viscosity as Pe → 0; Simha's factor for a spheroid.

        To first order in the flow the equations for ⟨nⁱnⁱ⟩ close, and give the Brownian part
        Σ_i b_i²/K_i / (20 Σ_i 1/(K_j K_k)).
        """
        mobility = 1 / self.resistance
        response = (mobility * self.brownian_weights**2).sum() / (mobility * mobility[NEXT]).sum()
        return self.isotropic_viscosity + float(response) / 20
