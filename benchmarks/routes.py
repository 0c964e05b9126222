"""The time of each of the transient solver's methods for a rod, when it is used alone.

The limits at which the solver changes from one method to the next are read from this table.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from benchmarks import contraction
from hpcsim.card import study_from_mapping
from hpcsim.model.study import Case
from hpcsim.spectral.basis import carry_on
from hpcsim.spectral.refinement import Budget, BudgetExceeded, relative_error
from hpcsim.spectral.transient import Problem, problem_of
from hpcsim.spectral.transient.axis import axis_passes, kernel
from hpcsim.spectral.transient.moving_frame import MovingFrame
from hpcsim.spectral.transient.sparse import Stages
from hpcsim.spectral.transient.system import Pass
from tools.markdown import header, row

TOLERANCE, MAX_TIME = 1e-3, "30 s"
ROUTES: dict[str, Callable[[Case, Problem, Budget], Iterator[Pass]]] = {
    "Compiled": partial(axis_passes, most_unknowns=math.inf),
    "Sparse matrices": lambda case, problem, budget: Stages(
        case, problem, budget, math.inf
    ).passes(),
    "Moving frame": lambda *task: MovingFrame(*task).passes(),
}


def _cards() -> Iterator[tuple[str, dict[str, Any]]]:
    for strength in 1e2, 1e3, 1e4, 1e5:
        keys = {"shear_over_diffusion": strength, "startup": {"until": 1000}}
        yield f"Start-up, λ = 100, γ̇/D = {strength:g}", {"particle": {"lambda": 100}} | keys
    for strength in 1e4, 1e5:
        keys = {"shear_over_diffusion": strength, "startup": {"until": 50}}
        yield f"Weak noise, λ = 10, γ̇/D = {strength:g}", {"particle": {"lambda": 10}} | keys
    path = {name: values[1] for name, values in contraction.columns(5, 200).items()}
    del path["path"]
    for length in "0.4 um", "1.2 um", "2.4 um", "4.8 um":
        particle = {"length": length, "diameter": "20 nm"}
        keys = {"viscosity": "5 mPa s", "temperature": "295 K", "protocol": {"table": path}}
        yield f"Contraction, {length}", {"particle": particle} | keys


def _cell(passes: Iterator[Pass]) -> str:
    """Refine until the tolerance is met, and give the time, the last degree and the first error."""
    began, errors = time.process_time(), []
    try:
        for earlier, last in itertools.pairwise(passes):
            errors.append(
                relative_error(last.moments, last.margin * (last.moments - earlier.moments))
            )
            if errors[-1] <= TOLERANCE:
                break
    except BudgetExceeded:
        return "gave up"
    return f"{time.process_time() - began:.2g} s, {last.degree}, {errors[0]:.0e}"


def main() -> None:
    kernel()
    print(f"At a tolerance of {TOLERANCE:g}, and within {MAX_TIME}.")
    print("Each cell has the time, the last degree, and the error of the first pass.\n")
    header("Flow", *ROUTES)
    for name, card in _cards():
        study = study_from_mapping(
            card | {"solver": {"tolerance": TOLERANCE, "max_time": MAX_TIME}}
        )
        (case,) = study.cases
        problem = problem_of(study, case)
        assert problem is not None
        routes = (each(case, problem, Budget(study.solver, carry_on)) for each in ROUTES.values())
        row(name, *map(_cell, routes))
