"""From an experiment in SI units to the dimensionless problem, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from hpcsim.physics.flow import Flow
    from hpcsim.study import Case, Lab

BOLTZMANN = 1.380649e-23  # J/K
DILUTE_SWEPT_FRACTION = 0.1


def _brownian_time(lab: Lab) -> float:
    """μV/kT, in seconds."""
    volume = 4 / 3 * math.pi * math.prod(lab.semi_axes)
    return lab.viscosity * volume / (BOLTZMANN * lab.temperature)


def peclet_number(lab: Lab, shear_rate: float) -> float:
    """Pe = μVs/kT."""
    return _brownian_time(lab) * shear_rate


def lab_fields(lab: Lab, case: Case, flow: Flow, estimates: Mapping[str, Any]) -> dict[str, Any]:
    """Result fields in SI units, from the dimensionless estimates and their errors.

    In `shear_over_diffusion`, s/D = Pe K₂, D is the diffusivity about the middle axis. That is the
    tumbling diffusivity of both a rod (K₂ = K₁) and a disk (K₂ = K₃).

    The `suspension_` fields are those of solvent and particles together: at volume fraction φ the
    stress is μs (2E + φΣ), less the pressure.
    """
    # The Pe of a lab card has 12 digits, so rounding to 11 gives back the rate as typed.
    rate = float(f"{case.peclet / _brownian_time(lab):.11g}")
    diffusivity = case.shape.diffusivity(case.peclet)
    fields: dict[str, Any] = {
        "shear_rate": rate,
        "shear_over_diffusion": float(1 / diffusivity[1]),
        "rotational_diffusivity": rate * diffusivity,
    }
    if lab.volume_fraction is None:
        return fields
    solvent, pascals = 2 * flow.strain, lab.viscosity * rate
    xx, yy, zz = solvent.diagonal().tolist()
    for name, source, unit, solvent_part in (
        ("viscosity", "eta_total", lab.viscosity, 1.0),
        ("extensional_viscosity", "eta_extensional", lab.viscosity, flow.trouton_ratio),
        ("n1", "n1", pascals, xx - yy),
        ("n2", "n2", pascals, yy - zz),
        ("stress", "stress", pascals, solvent),
    ):
        if source in estimates and solvent_part is not None:
            particle_part = np.multiply(lab.volume_fraction, estimates[source])
            error = np.multiply(lab.volume_fraction, estimates.get(f"{source}_err", math.nan))
            fields[f"suspension_{name}"] = unit * (solvent_part + particle_part)
            fields[f"suspension_{name}_err"] = unit * error
    return fields


def dilution_warning(lab: Lab) -> str | None:
    """A warning if the spheres that the particles sweep as they turn fill too much of the fluid."""
    if lab.volume_fraction is None:
        return None
    short, middle, long = lab.semi_axes
    swept_over_own = long**2 / (short * middle)
    swept = lab.volume_fraction * swept_over_own
    if swept <= DILUTE_SWEPT_FRACTION * (1 + 1e-9):
        return None
    return (
        f"The suspension is not dilute: at volume fraction {lab.volume_fraction:g} the spheres "
        f"that these particles sweep take up {swept:.3g} of the volume, and their interactions are "
        f"left out. It is dilute below a volume fraction of about "
        f"{DILUTE_SWEPT_FRACTION / swept_over_own:.2g}."
    )
