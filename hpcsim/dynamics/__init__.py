"""Motion without noise in simple shear, and its weak-noise limit. Nothing here touches a file."""

from hpcsim.dynamics.periodic import PeriodicOrbit, periodic_orbits
from hpcsim.dynamics.sections import Sections, surfaces_of_section
from hpcsim.dynamics.spheroids import jeffery_viscosities, weak_noise_limit

__all__ = [
    "PeriodicOrbit",
    "Sections",
    "jeffery_viscosities",
    "periodic_orbits",
    "surfaces_of_section",
    "weak_noise_limit",
]
