"""The error of a steady sum over sizes, and its `_err`, against a far finer sum."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcsim.card import study_from_mapping
from hpcsim.model.moments import Parts
from hpcsim.model.quadrature import components_of
from hpcsim.model.study import SolverLimits, Study
from hpcsim.observables.results import case_result
from hpcsim.spectral import method
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.steady import solve_steady
from tools.accuracy.transient_errors import between
from tools.markdown import header, row

SAMPLES = 300
FINE = 1e-8
_FIELDS = "eta_total", "n1", "order_parameter", "birefringence", "alignment_angle"
_LAB = {
    "viscosity": "1 mPa s",
    "temperature": "295 K",
    "volume_fraction": 1e-6,
    "optics": {"particle_index": 1.57, "solvent_index": 1.33},
}


def _study(seed: int) -> Study:
    """A random sample of rods or disks.

    In every second sample, the size that varies often falls below the fixed one, so that rods
    become disks or the reverse.
    """
    rng = np.random.default_rng(seed)
    low, high = (8, 40) if seed % 2 else (40, 1000)
    mean, spread = between(rng, low, high), rng.uniform(0.1, 0.8)
    family = ("lognormal", "schulz", "table")[seed % 3]
    size: dict[str, Any] = {family: {"mean": f"{mean} nm", "std": f"{mean * spread} nm"}}
    if family == "table":
        rows = int(between(rng, 15, 300))
        size = {"table": mean * rng.lognormal(0, 0.7 * spread, rows), "unit": "nm"}
    long, thin = ("length", "diameter") if rng.random() < 0.6 else ("diameter", "thickness")
    card = {
        "particle": {long: size, thin: "8 nm"},
        "shear_rate": f"{between(rng, 1e8, 1e12) / mean**3} 1/s",
        "flow": "shear" if rng.random() < 0.7 else "planar",
    }
    return study_from_mapping(card | _LAB)


def _solved(study: Study, tolerance: float) -> Parts:
    return method.answer(replace(study, solver=SolverLimits(tolerance)), study.cases[0])


def _as_by_walkers(study: Study) -> Parts:
    """Solve the components that the walkers would use, which leaves only their rule's error."""
    parts = []
    for component in components_of(study.cases[0]):
        found = solve_steady(component.case, Budget(SolverLimits(1e-6)))
        parts.append((component, replace(found, method="walkers")))
    return parts


def main() -> None:
    rules = {
        "The solver at 10⁻⁵": lambda study: _solved(study, 1e-5),
        "The solver at 10⁻³": lambda study: _solved(study, 1e-3),
        "The walkers": _as_by_walkers,
    }
    found: dict[str, list[list[float]]] = {name: [] for name in rules}
    for study in map(_study, range(SAMPLES)):
        exact = case_result(study, study.cases[0], _solved(study, FINE))
        for name, rule in rules.items():
            rough = case_result(study, study.cases[0], parts := rule(study))
            ratios = [abs(rough[f] - exact[f]) / (rough[f"{f}_err"] + 1e-300) for f in _FIELDS]
            found[name].append([len(parts), rough["eta_total"] / exact["eta_total"] - 1, *ratios])
    print(f"{SAMPLES} random samples, in {', '.join(_FIELDS)}.\n")
    header("Rule", "Components", "Largest error in η", "Beyond `_err`", "Largest error over `_err`")
    for name, rows in found.items():
        counts, errors, *ratios = np.transpose(rows)
        beyond = f"{100 * np.mean(np.array(ratios) > 1):.1f} %"
        row(
            name,
            f"{counts.mean():.0f}",
            f"{abs(errors).max():.0e}",
            beyond,
            f"{np.max(ratios):.2g}",
        )
