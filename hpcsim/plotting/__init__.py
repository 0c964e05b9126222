"""Figures of results. They are made without pyplot: no backend or global setting is touched."""

from hpcsim.plotting.kinds import KINDS, draw
from hpcsim.plotting.style import Figures, image, rendered, save

__all__ = ["KINDS", "Figures", "draw", "image", "rendered", "save"]
