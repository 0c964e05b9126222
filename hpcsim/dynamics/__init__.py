"""Motion without noise in simple shear, and its weak-noise limit. Nothing here touches a file."""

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
