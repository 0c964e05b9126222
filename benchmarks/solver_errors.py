"""The solver's true errors over its `_err`, for random shapes, flows and Pe."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.timing import header, row
from hpcsim.observables.fields import case_result
from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import SHEAR, Flow
from hpcsim.spectral.method import answer
from hpcsim.study import Case, SolverLimits, Study

Random = np.random.Generator
TOLERANCES = 1e-3, 1e-5
FIELDS = ("eta", "eta_brownian", "eta_total", "n1", "n2", "stress", "n1n1", "n2n2", "n3n3")
FIELDS += ("order_parameter", "anisotropy")


def _decades(random: Random, low: float, high: float) -> float:
    return float(10 ** random.uniform(low, high))


def _small(random: Random) -> float:
    return random.choice([-1, 1]) * _decades(random, -8, 0)


def _any(random: Random) -> Array:
    gradient = random.normal(size=(3, 3)) / 2
    return gradient - np.trace(gradient) / 3 * np.eye(3)


def _split(random: Random, strain: float, spin: float) -> Array:
    gradient = _any(random)
    return strain * (gradient + gradient.T) + spin * (gradient - gradient.T)


def _turned(random: Random, gradient: Array) -> Array:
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
    """Rods and disks up to λ = 10⁵ and far into weak noise, or triaxial ones to s/D = 500."""
    for index in range(count):
        random = np.random.default_rng([seed, index])
        name = list(FLOWS)[index % len(FLOWS)]
        lam = 1 + _decades(random, -1, 1.3 if triaxial else 5)
        kappa = lam ** (random.uniform() if triaxial else random.integers(2))
        strength = _decades(random, -1, 2.7 if triaxial else 6 + 3 * np.log10(lam))
        peclet = strength / Ellipsoid(lam, kappa).resistance.max()
        yield name, Case(lam, kappa, peclet, Flow.from_gradient(FLOWS[name](random)))


def _fields(case: Case, tolerance: float) -> dict[str, Array]:
    study = Study((case,), case.flow, "solver", solver=SolverLimits(tolerance))
    return dict(case_result(study, case, answer(study, case)))


def error_ratios(case: Case) -> list[tuple[float, int, bool]]:
    """For each tolerance: the worst field's error over its `_err`, the degree, and convergence.

    The error is the distance to a solution that is a hundred times finer, with its `_err` added to
    the allowance.
    """
    truth, found = _fields(case, min(TOLERANCES) / 100), []
    for tolerance in TOLERANCES:
        fields = _fields(case, tolerance)
        ratios = [
            abs(fields[name] - truth[name])
            / (fields[f"{name}_err"] + truth[f"{name}_err"] + 1e-300)
            for name in FIELDS
        ]
        found.append((max(map(np.max, ratios)), fields["degree"], fields["converged"]))
    return found


def main() -> None:
    header(
        *("Particles", "Cases", "Tolerance", "Converged", "Median L", "Highest L"),
        *("Median error / `_err`", "Largest", "Above 1"),
    )
    for name, count, triaxial in ("Spheroids", 400, False), ("Triaxial", 64, True):
        found = np.array([error_ratios(case) for _, case in random_cases(count, triaxial)])
        for tolerance, (ratios, degrees, converged) in zip(
            TOLERANCES, found.transpose(1, 2, 0), strict=True
        ):
            row(
                *(name, count, f"{tolerance:g}", int(converged.sum())),
                *(f"{np.median(degrees):.0f}", f"{degrees.max():.0f}"),
                *(f"{np.median(ratios):.1g}", f"{ratios.max():.2g}", (ratios > 1).sum()),
            )
