"""The solver's true errors over its `_err`, for random shapes, flows and Pe."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from hpcsim.model import Array
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.shapes import ellipsoid
from hpcsim.model.study import Case, SolverLimits, Study
from hpcsim.observables.results import case_result
from hpcsim.spectral.method import answer, estimated_seconds
from tools.markdown import header, row

Random = np.random.Generator
TOLERANCES = 1e-3, 1e-5
FIELDS = ["eta", "eta_brownian", "eta_total", "n1", "n2", "stress", "n1n1", "n2n2", "n3n3"]
FIELDS += ["order_parameter", "anisotropy"]


def _decades(random: Random, low: float, high: float) -> float:
    """A random number between 10^low and 10^high, uniform in the logarithm."""
    return float(10 ** random.uniform(low, high))


def _small(random: Random) -> float:
    """A random number of either sign, with a size between 10⁻⁸ and 1."""
    return random.choice([-1, 1]) * _decades(random, -8, 0)


def _any(random: Random) -> Array:
    """A random traceless gradient."""
    gradient = random.normal(size=(3, 3)) / 2
    return gradient - np.trace(gradient) / 3 * np.eye(3)


def _split(random: Random, strain: float, spin: float) -> Array:
    """A random gradient whose strain and vorticity are scaled by these factors."""
    gradient = _any(random)
    return strain * (gradient + gradient.T) + spin * (gradient - gradient.T)


def _turned(random: Random, gradient: Array) -> Array:
    """The gradient in randomly rotated axes."""
    turn = Rotation.from_quat(random.normal(size=4)).as_matrix()
    return turn @ gradient @ turn.T


FLOWS: dict[str, Callable[[Random], Array]] = {
    "shear": lambda r: _turned(r, SHEAR.gradient),
    "planar": lambda r: SHEAR.gradient + _small(r) * SHEAR.gradient.T,
    "shear and axial strain": lambda r: SHEAR.gradient + _small(r) * np.diag([1, 1, -2]) / 4,
    "nearly shear": lambda r: SHEAR.gradient + _small(r) * _any(r),
    "nearly pure strain": lambda r: _split(r, 1, _small(r)),
    "nearly pure rotation": lambda r: _split(r, _small(r), 1),
    "two shears": lambda r: np.diag([1, _small(r)], 1),
    "general": _any,
}


def random_cases(count: int, triaxial: bool, seed: int = 0) -> Iterator[tuple[str, Case]]:
    """Yield random cases, each with the name of its kind of flow.

    They are rods and disks up to λ = 10⁵ and far into weak noise, or triaxial particles up to
    γ̇/D = 400.
    """
    for index in range(count):
        random = np.random.default_rng([seed, index])
        name = list(FLOWS)[index % len(FLOWS)]
        lam = 1 + _decades(random, *((-0.3, 1.3) if triaxial else (-1, 5)))
        kappa = lam ** (random.uniform() if triaxial else random.integers(2))
        strength = _decades(random, *((1, 2.6) if triaxial else (-1, 6 + 3 * np.log10(lam))))
        peclet = strength / ellipsoid(lam, kappa).resistance.max()
        yield name, Case(lam, kappa, peclet, Flow.from_gradient(FLOWS[name](random)))


def solved(case: Case, tolerance: float) -> dict[str, Any]:
    """Solve a case, and return its fields with `slowness`, the true time over the estimate."""
    study = Study((case,), case.flow, "solver", solver=SolverLimits(tolerance))
    began = time.process_time()
    parts = answer(study, case)
    slowness = (time.process_time() - began) / estimated_seconds(study, case)
    return {**case_result(study, case, parts), "slowness": slowness}


def error_ratio(fields: dict[str, Any], finer: dict[str, Any]) -> float:
    """The largest difference of a field from a finer solution, over the sum of their `_err`."""
    ratios = [
        abs(fields[name] - finer[name]) / (fields[f"{name}_err"] + finer[f"{name}_err"] + 1e-300)
        for name in FIELDS
    ]
    return float(np.max([np.max(ratio) for ratio in ratios]))


def main() -> None:
    header(
        *("Particles", "Cases", "Tolerance", "Converged", "Median L", "Highest L"),
        *("Median error / `_err`", "Largest", "Above 1", "Time / estimate, 10 % to 90 %"),
    )
    for name, count, triaxial in ("Spheroids", 240, False), ("Triaxial", 40, True):
        cases = [case for _, case in random_cases(count, triaxial)]
        truths = [solved(case, min(TOLERANCES) / 100) for case in cases]
        for tolerance in TOLERANCES:
            found = [solved(case, tolerance) for case in cases]
            ratios = np.array(list(map(error_ratio, found, truths)))
            converged, degrees, slowness = (
                np.array([fields[key] for fields in found])
                for key in ("converged", "degree", "slowness")
            )
            row(
                *(name, count, f"{tolerance:g}", converged.sum()),
                *(f"{np.median(degrees):.0f}", degrees.max()),
                *(f"{np.nanmedian(ratios):.1g}", f"{np.nanmax(ratios):.2g}", (ratios > 1).sum()),
                "{:.1f} to {:.1f}".format(*np.percentile(slowness, [10, 90])),
            )
