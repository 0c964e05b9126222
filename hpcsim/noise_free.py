"""One particle in simple shear without Brownian motion, and the limit of weak noise.

The flow is u = (γ̇ y, 0, 0), times are in units of 1/γ̇, and angles in radians. An orientation is
(φ, cos θ, ψ): θ is the angle of the long axis from z, φ its azimuth, which is π/2 along the flow,
and ψ the roll about it. For other flows, `simulate` takes `peclet="inf"` and `trajectories`.
"""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.transform import Rotation

from hpcsim import dynamics
from hpcsim.api.particle import Particle, _orientations
from hpcsim.dynamics.orbits import Geometry, Sections, usual_crossings
from hpcsim.dynamics.weak_noise import WeakNoiseLimit
from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.grid import SECTION_ANGLES
from hpcsim.model.jeffery import euler_from_quaternion
from hpcsim.model.shapes import body_of

__all__ = [
    "PeriodicOrbits",
    "Sections",
    "WeakNoiseLimit",
    "lyapunov_exponents",
    "periodic_orbits",
    "sections",
    "weak_noise_limit",
]


@dataclass(frozen=True, eq=False)
class PeriodicOrbits:
    """The orbits P1, P2 and P3, with the short, middle or long axis along the vorticity.

    Attributes:
        period: [orbit] The time of a whole turn.
        eta: [orbit] The intrinsic viscosity of particles that all stay on the orbit.
        multipliers: [orbit, 2] Floquet multipliers across the orbit in a turn, the larger first.
        growth_rate: [orbit] ln |multiplier| / period, and 0 unless the orbit is unstable.
        stability: [orbit] "stable", "unstable" or "marginal". Neighbours circle a stable orbit
            and do not approach it.
    """

    period: Array
    eta: Array
    multipliers: NDArray[np.complex128]
    growth_rate: Array
    stability: NDArray[np.str_]


def _tumbling_body(particle: Particle) -> Body:
    """Return the body of one particle, and refuse one that does not tumble."""
    if not isinstance(particle, Particle):
        raise InputError("the first argument must be a Particle, like Particle(10, 2).")
    body = particle._body()
    if not body.tumbles:
        raise InputError(
            "coefficients.bretherton: this tool needs a body that tumbles, with every |B| below 1, "
            f"and this one has {abs(body.bretherton).max():g}. To see where it comes to rest, "
            "simulate with peclet='inf' and trajectories."
        )
    return body


def _geometry(particle: Particle) -> Geometry | None:
    """Return the shape and ratios of one particle, or None if it is given by its coefficients."""
    particles = particle._read()
    if isinstance(particles.shape, str):
        return Geometry(particles.shape, *particles.ratios[0])
    return None


def _body_to_follow(particle: Particle) -> Body:
    """Return the body of one particle, and refuse it if its orbits cannot be followed."""
    body, geometry = _tumbling_body(particle), _geometry(particle)
    ratio = geometry.lam if geometry else body.aspect_ratio
    if ratio > dynamics.MOST_SLENDER * (1 + 1e-9):
        name = "lam" if geometry else "the equivalent aspect ratio"
        raise InputError(
            f"{name}: orbits are followed up to {dynamics.MOST_SLENDER:g}, not {ratio:g}. Take a "
            "shorter particle; for a rod or a disk, weak_noise_limit has no such limit."
        )
    return body


def _as_angles(starts: ArrayLike | None) -> ArrayLike | None:
    """Convert starts that are sets of axes to rows (φ, cos θ, ψ), and leave any others."""
    if not (isinstance(starts, np.ndarray) and starts.ndim == 3 and starts.size):
        return starts
    rotations = Rotation.from_matrix(_orientations(starts).swapaxes(1, 2))
    scalar_first = np.roll(rotations.as_quat(), 1, axis=1)
    return np.column_stack(euler_from_quaternion(scalar_first))


def sections(
    particle: Particle,
    starts: ArrayLike | None = None,
    *,
    angles: ArrayLike = SECTION_ANGLES,
    crossings: int | None = None,
) -> Sections:
    """Compute Poincaré sections: where orbits pass given values of φ, which falls all the time.

    Examples:
        >>> found = sections(Particle(10, 5), [(math.pi / 2, 0.65, 0)], crossings=100)
        >>> found.psi.shape, found.cos_theta.shape
        ((4, 1, 100), (4, 1, 100))

    Args:
        particle: One particle of any shape, with λ up to 1000.
        starts: A row (φ, cos θ, ψ) for each orbit, or an array (orbit, 3, 3) of the particle's
            axes. By default, the 28 of the figures.
        angles: φ of each section. By default the paper's: π/2, 3π/4, π and 5π/4.
        crossings: How often each orbit passes each section, which is once in half a turn. By
            default 1000, or down to 100 where λ/κ exceeds 20.
    """
    body = _body_to_follow(particle)
    crossings = usual_crossings(body) if crossings is None else crossings
    found = dynamics.surfaces_of_section(body, angles, _as_angles(starts), crossings)
    return replace(found, shape=_geometry(particle))


def lyapunov_exponents(
    particle: Particle, starts: ArrayLike | None = None, *, crossings: int | None = None
) -> Array:
    """Compute the largest Lyapunov exponent of each orbit, in units of γ̇, over a finite time T.

    That of a regular orbit is not zero, but falls as ln T / T. `sections` also gives the threshold
    that tells chaos from this.

    Args:
        particle: One particle of any shape, with λ up to 1000.
        starts: A row (φ, cos θ, ψ) for each orbit, or an array (orbit, 3, 3) of the particle's
            axes. By default, the 28 of the figures.
        crossings: The number of half turns to follow, by default as in `sections`.
    """
    return sections(particle, starts, angles=SECTION_ANGLES[:1], crossings=crossings).lyapunov


def periodic_orbits(particle: Particle) -> PeriodicOrbits:
    """Find the three orbits on which an axis of the particle stays along the vorticity.

    Examples:
        >>> periodic_orbits(Particle(10, 5)).stability.tolist()
        ['stable', 'stable', 'unstable']

    Args:
        particle: One particle of any shape, with λ up to 1000.
    """
    orbits = dynamics.periodic_orbits(_body_to_follow(particle))
    names = PeriodicOrbits.__dataclass_fields__
    return PeriodicOrbits(*(np.array([getattr(orbit, name) for orbit in orbits]) for name in names))


def weak_noise_limit(particle: Particle) -> WeakNoiseLimit:
    """Compute a rod's or a disk's steady averages as Pe → ∞, after Leal and Hinch (1971).

    Examples:
        >>> round(weak_noise_limit(Particle(10)).eta, 4)
        3.4709

    Args:
        particle: One rod or disk, round or square. No such limit is known for a triaxial particle.
    """
    body = _tumbling_body(particle)
    if geometry := _geometry(particle):
        name, lam, kappa = geometry
        for symmetric in 1, lam:
            if math.isclose(kappa, symmetric, rel_tol=1e-9):
                return dynamics.weak_noise_limit(body_of(name, lam, symmetric))
        raise InputError(
            f"kappa: the weak-noise limit is known only for a rod (1) or a disk ({lam:g}), not "
            f"for {kappa:g}. For a triaxial particle, simulate at rising Péclet numbers."
        )
    # Renaming the axes in turn makes n² the third, where a symmetry about it is recognised.
    renamed = Body(*(np.roll(values, 1, axis=0) for values in astuple(body)))
    for each in body, renamed:
        if each.symmetry_axis is not None:
            return dynamics.weak_noise_limit(each)
    raise InputError(
        "coefficients: the weak-noise limit is known only for a body with an axis of symmetry. "
        "Its B is 0, and the other two axes have opposite B and equal resistance. For any other "
        "body, simulate at rising Péclet numbers."
    )
