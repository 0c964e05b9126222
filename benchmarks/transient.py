"""The solver on a start-up, a size distribution and long tables, in a warm process."""

import time
from typing import Any

import numpy as np

import hpcsim
from benchmarks.long_tables import against_length
from tools.markdown import header, row

_RODS = {"length": {"lognormal": {"mean": "480 nm", "std": "240 nm"}}, "diameter": "5.6 nm"}
_RATES = [f"{rate:.4g} 1/s" for rate in np.geomspace(1, 1e4, 30)]
# The particle, the other keys, and the seconds that are aimed at.
WORK: dict[str, tuple[dict[str, Any], dict[str, Any], float | str]] = {
    "Start-up of a rod, λ = 10, at γ̇/D = 100 to t = 1/D": (
        {"lam": 10},
        {"shear_over_diffusion": 100, "startup": {"until": 100}},
        0.05,
    ),
    "The same at λ = 100, γ̇/D = 10⁴, to t = 1000/γ̇": (
        {"lam": 100},
        {"shear_over_diffusion": 1e4, "startup": {"until": 1000}},
        "",
    ),
    "Log-normal rods, 480 ± 240 nm by 5.6 nm, 30 rates from 1 to 10⁴/s": (
        _RODS,
        {"shear_rate": _RATES, "viscosity": "1 mPa s", "temperature": "295 K"},
        3,
    ),
}


def _seconds(particle: dict[str, Any], **keys: Any) -> float:
    began = time.perf_counter()
    result = hpcsim.solve(hpcsim.Particle(**particle), **keys)
    seconds = time.perf_counter() - began
    assert result.array("converged").all()
    return seconds


def _along_table(protocol: dict[str, Any]) -> float:
    limits = {"max_time": "1 h"}
    return _seconds({"lam": 10}, shear_over_diffusion=3, protocol=protocol, solver=limits)


def main() -> None:
    hpcsim.solve(hpcsim.Particle(2), 1, startup=True)
    header("Through `hpcsim.solve`", "First call, s", "Later calls, s", "Aim, s")
    for name, (particle, keys, aim) in WORK.items():
        first, *later = (_seconds(particle, **keys) for _ in range(3))
        row(name, f"{first:.3g}", f"{min(later):.3g}", aim)
    print("\nA rod, λ = 10, at γ̇/D = 3 along a table, from the arrays to the result.\n")
    against_length(_along_table)
