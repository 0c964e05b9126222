"""The steady solver for spheroids, with and without each of its special methods."""

import itertools
import math
import time
from typing import Any
from unittest.mock import patch

import numpy as np

from hpcsim.model.flow import Flow
from hpcsim.model.grid import Grid
from hpcsim.model.study import Case, SolverLimits
from hpcsim.spectral import sphere
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.steady import solve_steady, spheroid
from tools.accuracy.solver_errors import random_cases
from tools.markdown import header, row

_ALL_STRETCHES = sphere.Stretch.alternatives
_LIMITS = SolverLimits(max_time=20)


def _without_absorber(*arguments: Any) -> list[sphere.Stretch]:
    return [each for each in _ALL_STRETCHES(*arguments) if not each.absorption]


def _work(cases: list[Case], grid: Grid | None) -> tuple[int, str]:
    """Solve the cases, and return how many gave a warning and the seconds that all took."""
    began = time.process_time()
    failures = sum(bool(solve_steady(case, Budget(_LIMITS), grid).warnings) for case in cases)
    return failures, f"{time.process_time() - began:.2g}"


def main() -> None:
    names = "planar-extension", "uniaxial-extension", "biaxial-extension"
    strained = [
        Case(100, kappa, peclet, Flow.named(name))
        for kappa, peclet, name in itertools.product((1, 100), np.geomspace(1e-3, 1e9, 13), names)
    ]
    weak = [Case(lam, kappa, 1e18) for lam in (2, 10, 100, 1000) for kappa in (1, lam)]
    hard = [
        case
        for _, case in random_cases(480, triaxial=False)
        if solve_steady(case, Budget(_LIMITS)).details["degree"] >= 64
    ]
    disks, grid = [Case(5, 5, 10), Case(10, 10, 100)], Grid.for_shape(10, 96, 64, 64)
    routes = {
        "Closed form": (strained, None, patch.object(spheroid, "_LEAST_EXPONENT", math.inf)),
        "Extrapolation in D": (weak, None, patch.object(sphere, "_STIFFNESS_RANGE", (1e99, 1e99))),
        "Other stretches": (hard, None, patch.object(sphere, "_OTHER_FACTORS", ())),
        "Absorber": (hard, None, patch.object(sphere.Stretch, "alternatives", _without_absorber)),
        "Plain series for a disk's cells": (disks, grid, patch.object(spheroid, "BROAD_DEGREE", 0)),
    }
    header("Route", "Cases", "Failures with it", "Seconds", "Failures without it", "Seconds")
    for name, (cases, cells, left_out) in routes.items():
        with_it = _work(cases, cells)
        with left_out:
            row(name, len(cases), *with_it, *_work(cases, cells))
