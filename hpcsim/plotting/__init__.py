"""Figures of results. They are plain `Figure` objects: no backend or global setting is touched."""

from hpcsim.plotting.kinds import KINDS, draw
from hpcsim.plotting.style import save

__all__ = ["KINDS", "draw", "save"]
