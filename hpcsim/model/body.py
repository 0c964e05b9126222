"""The Stokes coefficients of a rigid particle with three mirror planes.

They are all that the methods know of a particle's shape. `shapes` computes them, or a user gives
them as `Coefficients`. The mirror planes leave few components of the paper's resistance tensors,
along the particle's own axes: K is diagonal with the K_i, K⁻¹·H has the B_i, and C has the t_i
and c_i.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcsim.model import Array

# Indices for formulas in the cyclic (i, j, k): x[NEXT][i] is x_j and x[LAST][i] is x_k.
NEXT = [1, 2, 0]
LAST = [2, 0, 1]

Triple = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Body:
    """The Stokes coefficients about the axes n¹, n² and n³, per unit of volume.

    A shape's axes are its short, middle and long one. A user's may be in any order.

    Attributes:
        resistance: K_i, the torque per angular velocity about nⁱ in units of μV; 6 for a sphere.
        ellipses: Row i has the squared semi-axes, along nʲ and nᵏ and in any unit, of the ellipse
            that turns about nⁱ as the body does. They are in the ratio 1 + B_i : 1 − B_i, and so
            keep the digits of 1 − |B|, which is 2·10⁻¹⁰ for a rod of aspect ratio 10⁵. Where
            |B_i| ≥ 1 there is no such ellipse, and one of the two is not positive.
        shear_stresslet: t_i in the torque-free stresslet S_jk = t_i E_jk; 5 for a sphere.
        normal_stresslet: c_i in S_ii = 3 c_i E_ii − Σ_m c_m E_mm; 5/3 for a sphere.
        depolarisation: The factors L_i, which sum to 1; NaN if they are not known.
    """

    resistance: Array
    ellipses: Array
    shear_stresslet: Array
    normal_stresslet: Array
    depolarisation: Array

    @cached_property
    def bretherton(self) -> Array:
        """The Bretherton parameters B_i in Jeffery's angular velocity, ω_i = Ω_i + B_i E_jk."""
        first, second = self.ellipses.T
        return (first - second) / (first + second)

    @cached_property
    def aspect_ratios(self) -> Array:
        """The equivalent aspect ratio for turning about each axis, √((1 + |B_i|)/(1 − |B_i|)).

        An ellipsoid has λ/κ, λ and κ. It is infinite where |B_i| ≥ 1.
        """
        with np.errstate(divide="ignore"):
            return np.sqrt(self.ellipses.max(axis=1) / self.ellipses.min(axis=1).clip(0))

    @cached_property
    def aspect_ratio(self) -> float:
        """The largest equivalent aspect ratio, which sets the period of the slowest tumble."""
        return float(self.aspect_ratios.max())

    @property
    def tumbles(self) -> bool:
        """Whether shear turns the body round each of its axes without noise, as all |B_i| < 1."""
        return math.isfinite(self.aspect_ratio)

    @cached_property
    def turning_factor(self) -> float:
        """The most by which a strain turns the body faster than it does a material line, or 1."""
        return max(1.0, float(abs(self.bretherton).max()))

    @cached_property
    def symmetry_axis(self) -> int | None:
        """The index of the axis about which the motion is symmetric, or None if there is none.

        A square rod has one too. For a sphere or a cube it is the long axis. The methods
        have no quick route for a symmetry about n², so that counts as none.
        """
        b, k = self.bretherton.tolist(), self.resistance.tolist()
        for axis in (2, 0):
            first, second = NEXT[axis], LAST[axis]
            if b[axis] == 0 and b[first] == -b[second] and k[first] == k[second]:
                return axis
        return None

    @cached_property
    def is_of_revolution(self) -> bool:
        """Whether both the motion and the stress are symmetric about an axis."""
        if (axis := self.symmetry_axis) is None:
            return False
        t, c, j, k = self.shear_stresslet, self.normal_stresslet, NEXT[axis], LAST[axis]
        pairs = (t[j], t[k]), (c[j], c[k]), (t[axis], 3 * c[j])
        return all(math.isclose(a, b, rel_tol=1e-9) for a, b in pairs)

    @cached_property
    def is_aligned_by_flow(self) -> bool:
        """Whether a strain turns the particle. A sphere and a cube only turn with the fluid."""
        return bool(self.bretherton.any())

    def spin_averaged_stresslet(self, axis: int) -> tuple[float, float, float]:
        """Average the stresslet over the spin about an axis, and return its three coefficients.

        They multiply the parts of a strain that vary 0, 1 and 2 times in a spin: a stretch along
        the axis, a shear that tilts it, and a strain across it. The last is a shear as often as
        it is a normal strain, and only in a body of revolution do those two have the same
        coefficient.
        """
        normal, shear = self.normal_stresslet.tolist(), self.shear_stresslet.tolist()
        across = (normal[NEXT[axis]] + normal[LAST[axis]]) / 2
        tilting = (shear[NEXT[axis]] + shear[LAST[axis]]) / 2
        return 2 * normal[axis] + across, tilting, (shear[axis] + 3 * across) / 2

    def drift(self, gradient: Array, axis: int) -> Array:
        """Return the matrix A = W + B E of Jeffery's equation for the symmetry axis n.

        The axis turns as a material line would in the gradient A: dn/dt = A·n − (n·A·n) n. Here
        B = (r² − 1)/(r² + 1), with r the equivalent aspect ratio, along the axis over across it.
        """
        along, across = self.ellipses[LAST[axis]]
        return (along * gradient - across * gradient.T) / (along + across)

    @property
    def brownian_weights(self) -> Array:
        """The weights b_i = B_k − B_j in the direct Brownian stress, Σ_i b_i ⟨nⁱnⁱ⟩ / Pe."""
        return self.bretherton[LAST] - self.bretherton[NEXT]

    def diffusivity(self, peclet: float) -> Array:
        """Return the rotational diffusivities D_i = 1/(Pe K_i) about the axes, in units of γ̇."""
        return 1 / (peclet * self.resistance)

    @property
    def isotropic_viscosity(self) -> float:
        """The intrinsic viscosity of randomly oriented particles, without the Brownian stress."""
        return float(self.shear_stresslet.sum() + 2 * self.normal_stresslet.sum()) / 10

    @cached_property
    def zero_shear_viscosity(self) -> float:
        """The total intrinsic viscosity as Pe → 0, which is Simha's factor for a spheroid.

        To first order in the flow the equations for ⟨nⁱnⁱ⟩ close, and give the Brownian part
        Σ_i b_i²/K_i / (20 Σ_i 1/(K_j K_k)).
        """
        mobility = 1 / self.resistance
        response = (mobility * self.brownian_weights**2).sum() / (mobility * mobility[NEXT]).sum()
        return self.isotropic_viscosity + float(response) / 20


# Nominal aspect ratios stay within these, so that a rod, a disk and a triaxial body differ in them.
_NOMINAL_RATIOS = (1.001, 1e5)


@dataclass(frozen=True)
class Coefficients:
    """A body as a user gives it, which stands wherever the name of a shape may.

    The fields are the keys under `particle.coefficients`, and mean what they do in `Body`.
    """

    resistance: Triple
    bretherton: Triple
    shear_stresslet: Triple
    normal_stresslet: Triple
    depolarisation: Triple | None = None

    def __str__(self) -> str:
        return "custom"

    @cached_property
    def body(self) -> Body:
        bretherton = np.array(self.bretherton)
        return Body(
            resistance=np.array(self.resistance),
            ellipses=np.column_stack([1 + bretherton, 1 - bretherton]),
            shear_stresslet=np.array(self.shear_stresslet),
            normal_stresslet=np.array(self.normal_stresslet),
            depolarisation=np.array(self.depolarisation or [math.nan] * 3),
        )

    @property
    def nominal_ratios(self) -> tuple[float, float]:
        """The λ and κ of an ellipsoid that is as slender in its motion, and has the same symmetry.

        The body has no sizes. These stand in for them where a grid or a tolerance is chosen, and
        tell a disk (about n¹) from a rod (about n³). No result reports them.
        """
        lam = float(np.clip(self.body.aspect_ratio, *_NOMINAL_RATIOS))
        kappas = {2: 1.0, 0: lam, None: math.sqrt(lam)}
        return lam, kappas[self.body.symmetry_axis]
