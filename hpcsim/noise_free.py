"""One particle in simple shear without Brownian motion, and the limit of weak noise.

The flow is u = (γ̇ y, 0, 0), times are in units of 1/γ̇, and angles in radians. An orientation is
(φ, cos θ, ψ): θ is the angle of the long axis from z, φ its azimuth, which is π/2 along the flow,
and ψ the roll about it. For other flows, `simulate` takes `peclet="inf"` and `trajectories`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcsim import dynamics
from hpcsim.api import Particle
from hpcsim.dynamics.orbits import Geometry, Sections, usual_crossings
from hpcsim.dynamics.weak_noise import WeakNoiseLimit
from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.grid import SECTION_ANGLES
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


def _geometry(particle: Particle, largest: float = dynamics.MOST_SLENDER) -> Geometry:
    """Return the shape and ratios of one particle, and refuse it if λ is above `largest`."""
    if not isinstance(particle, Particle):
        raise InputError("the first argument must be a Particle, like Particle(10, 2).")
    particle._body()  # refuses a Particle that stands for several
    particles = particle._read()
    geometry = Geometry(particles.shape, *particles.ratios[0])
    if geometry.lam > largest * (1 + 1e-9):
        raise InputError(
            f"lam: orbits are followed up to {largest:g}, not {geometry.lam:g}. Take a shorter "
            "particle; for a rod or a disk, weak_noise_limit has no such limit."
        )
    return geometry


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
        starts: A row (φ, cos θ, ψ) for each orbit. By default, the 28 of the figures.
        angles: φ of each section. By default the paper's: π/2, 3π/4, π and 5π/4.
        crossings: How often each orbit passes each section, which is once in half a turn. By
            default 1000, or down to 100 where λ/κ exceeds 20.
    """
    geometry = _geometry(particle)
    body = body_of(*geometry)
    crossings = usual_crossings(body) if crossings is None else crossings
    return replace(dynamics.surfaces_of_section(body, angles, starts, crossings), shape=geometry)


def lyapunov_exponents(
    particle: Particle, starts: ArrayLike | None = None, *, crossings: int | None = None
) -> Array:
    """Compute the largest Lyapunov exponent of each orbit, in units of γ̇, over a finite time T.

    That of a regular orbit is not zero, but falls as ln T / T. `sections` also gives the threshold
    that tells chaos from this.

    Args:
        particle: One particle of any shape, with λ up to 1000.
        starts: A row (φ, cos θ, ψ) for each orbit. By default, the 28 of the figures.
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
    orbits = dynamics.periodic_orbits(body_of(*_geometry(particle)))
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
    name, lam, kappa = _geometry(particle, largest=math.inf)
    for symmetric in 1, lam:
        if math.isclose(kappa, symmetric, rel_tol=1e-9):
            return dynamics.weak_noise_limit(body_of(name, lam, symmetric))
    raise InputError(
        f"kappa: the weak-noise limit is known only for a rod (1) or a disk ({lam:g}), not "
        f"for {kappa:g}. For a triaxial particle, simulate at rising Péclet numbers."
    )
