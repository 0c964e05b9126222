"""Steady linear flows, u = G·r = Ω × r + E·r, with the gradient G in units of the rate γ̇.

The paper's flow is `SHEAR`, u = (y, 0, 0).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.model import Array

NAMED_GRADIENTS = {
    "shear": ((0, 1, 0), (0, 0, 0), (0, 0, 0)),
    "planar-extension": ((1, 0, 0), (0, -1, 0), (0, 0, 0)),
    "uniaxial-extension": ((1, 0, 0), (0, -0.5, 0), (0, 0, -0.5)),
    "biaxial-extension": ((1, 0, 0), (0, 1, 0), (0, 0, -2)),
    "none": ((0, 0, 0), (0, 0, 0), (0, 0, 0)),
}

# Extensional viscosity of a Newtonian fluid over its shear viscosity, and the stress difference
# that measures it.
_TROUTON = {
    "planar-extension": (4.0, "Σxx − Σyy"),
    "uniaxial-extension": (3.0, "Σxx − (Σyy + Σzz)/2"),
    "biaxial-extension": (6.0, "(Σxx + Σyy)/2 − Σzz"),
}


@dataclass(frozen=True)
class Flow:
    """A steady linear flow, given by its traceless gradient, `rows[i][j]` = ∂u_i/∂r_j."""

    rows: tuple[tuple[float, ...], ...]

    @classmethod
    def from_gradient(cls, gradient: ArrayLike) -> "Flow":
        # Adding zero turns −0.0 into 0.0, so that equal flows have equal bytes.
        return cls(tuple(map(tuple, (np.asarray(gradient, dtype=float) + 0.0).tolist())))

    @classmethod
    def named(cls, name: str) -> "Flow":
        return cls.from_gradient(NAMED_GRADIENTS[name])

    @property
    def name(self) -> str:
        """The flow's key in `NAMED_GRADIENTS`, or "custom" if it has none."""
        return next((name for name, rows in NAMED_GRADIENTS.items() if rows == self.rows), "custom")

    @property
    def gradient(self) -> Array:
        return np.array(self.rows)

    @property
    def strain(self) -> Array:
        """The strain rate E, which is the symmetric part of the gradient."""
        return (self.gradient + self.gradient.T) / 2

    @property
    def spin(self) -> Array:
        """The fluid's angular velocity Ω, which is half the vorticity."""
        g = self.gradient
        return np.array([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]]) / 2

    @cached_property
    def is_simple_shear(self) -> bool:
        """Whether plane layers slide over each other, at any rate and in any direction."""
        # Only in such a flow does the square of the gradient vanish.
        g = self.gradient / (abs(self.gradient).max() or 1.0)
        return bool(g.any() and abs(g @ g).max() < 1e-9)

    @property
    def xy_shear_rate(self) -> float:
        """The signed rate γ if the flow is the simple shear u = (γ y, 0, 0), and otherwise 0."""
        return self.rows[0][1] if np.count_nonzero(self.rows) == 1 else 0.0

    @property
    def has_half_turn_symmetry(self) -> bool:
        """Whether half a turn about z leaves the flow as it is."""
        return not (self.gradient[2, :2].any() or self.gradient[:2, 2].any())

    @property
    def trouton_ratio(self) -> float | None:
        """A Newtonian fluid's extensional over its shear viscosity, in a named extension only."""
        return _TROUTON[self.name][0] if self.name in _TROUTON else None

    @property
    def viscosity_definition(self) -> str:
        """The sentence that tells the user what the viscosities mean in this flow."""
        if not self.strain.any():
            return "eta_total and eta are undefined without strain"
        rate = self.xy_shear_rate
        measure = {0.0: "Σ:E / (2 E:E)", 1.0: "Σxy", -1.0: "−Σxy"}.get(rate, f"Σxy / {rate:g}")
        definition = f"eta_total = {measure} is the viscosity, and eta its hydrodynamic part"
        if self.name in _TROUTON:
            ratio, difference = _TROUTON[self.name]
            return f"{definition}; eta_extensional = {difference} = {ratio:g} eta_total"
        return definition

    def viscosity(self, stress: Array) -> Array:
        """Return the intrinsic viscosity Σ:E / (2 E:E) of the particle stresses Σ (..., 3, 3).

        It is Σxy in shear, Einstein's 5/2 for spheres in every flow, and NaN without strain.
        """
        strain = self.strain
        if not strain.any():
            return np.full(stress.shape[:-2], np.nan)
        return (stress * (strain / (2 * (strain**2).sum()))).sum(axis=(-2, -1))


SHEAR = Flow.named("shear")
REST = Flow.named("none")
