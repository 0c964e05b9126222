"""From an experiment in SI units to the Péclet number."""

import math
from typing import Protocol

BOLTZMANN = 1.380649e-23  # J/K


class Experiment(Protocol):
    @property
    def semi_axes(self) -> tuple[float, float, float] | None: ...

    @property
    def viscosity(self) -> float | None: ...

    @property
    def temperature(self) -> float | None: ...


def peclet_number(lab: Experiment, rate: float) -> float:
    """Pe = μVs/kT, or NaN if any of these is not known."""
    if not (lab.semi_axes and lab.viscosity and lab.temperature):
        return math.nan
    volume = 4 / 3 * math.pi * math.prod(lab.semi_axes)
    return lab.viscosity * volume / (BOLTZMANN * lab.temperature) * rate
