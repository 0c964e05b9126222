"""The motion of a particle in simple shear without noise, and the limit of weak noise.

Without noise the Langevin equation is Jeffery's, dnᵐ/dt = ω × nᵐ with ω_i = Ω_i + B_i E_jk. The
paper explains its distributions at large Pe by these orbits. `hpcsim.noise_free` is the public
face of this package, and nothing here touches a file.

- orbits: Poincaré sections, Lyapunov exponents, and the periodic orbits P1, P2 and P3.
- weak_noise: how weak noise spreads particles over the orbits, and the viscosity that results.
"""

from hpcsim.dynamics.orbits import PeriodicOrbit, Sections, periodic_orbits, surfaces_of_section
from hpcsim.dynamics.weak_noise import weak_noise_limit

# The largest λ whose orbits are followed. A turn's steps grow as λ, and rounding errors as λ².
MOST_SLENDER = 1000

__all__ = [
    "MOST_SLENDER",
    "PeriodicOrbit",
    "Sections",
    "periodic_orbits",
    "surfaces_of_section",
    "weak_noise_limit",
]
