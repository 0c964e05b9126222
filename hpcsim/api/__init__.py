"""The Python interface. docs/api.md has examples."""

from hpcsim.api.calls import simulate, solve
from hpcsim.api.compute import load
from hpcsim.api.fits import fit
from hpcsim.api.particle import Particle

__all__ = ["Particle", "fit", "load", "simulate", "solve"]
