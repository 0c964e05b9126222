"""The Python interface. docs/reference/api.md has examples."""

from hpcsim.api.calls import simulate, solve
from hpcsim.api.compute import fit, load
from hpcsim.api.particle import Particle

__all__ = ["Particle", "fit", "load", "simulate", "solve"]
