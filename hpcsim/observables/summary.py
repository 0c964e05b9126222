"""Puts estimates, warnings and curves together as a `Result`."""

import math
from typing import Any

import numpy as np

from hpcsim.observables import cautions, ensemble
from hpcsim.observables import series as against_time
from hpcsim.observables.lab import lab_fields
from hpcsim.observables.result import CaseResult, Result
from hpcsim.physics.grid import Distribution
from hpcsim.physics.rheology import AVERAGED, rheology
from hpcsim.runs import Run, SolverRun, WalkerRun
from hpcsim.study import Case, Study
from hpcsim.walkers.plan import grid_of


def _fields(
    study: Study, case: Case, setup: dict[str, Any], estimates: dict[str, Any], warnings: list[str]
) -> dict[str, Any]:
    fields = {"lambda": case.lam, "kappa": case.kappa, "peclet": case.peclet} | setup | estimates
    fields["eta_zero_shear"] = case.shape.zero_shear_viscosity
    if study.lab:
        fields |= lab_fields(study.lab, case, study.flow, fields)
    plain = {name: v if np.ndim(v) else np.asarray(v).item() for name, v in fields.items()}
    return plain | {"warnings": warnings}


def _walker_case(run: WalkerRun, index: int, series: bool) -> CaseResult:
    study, case, plan = run.study, run.study.cases[index], run.plans[index]
    averages = ensemble.time_averages(run, index)
    estimates = ensemble.statistics(rheology(case.shape, study.flow, case.peclet, averages.means))
    setup = {
        "realizations": len(averages.means),
        "dt": plan.dt,
        "duration": averages.duration,
        "burn_in": averages.burn_in,
    }
    warnings = cautions.before_running(study, case, plan, length=False)
    warnings += cautions.about_estimates(run, index, averages, estimates)
    fields = _fields(study, case, setup, estimates, warnings)
    if not series:
        return CaseResult(fields)
    blocks, running = against_time.convergence(run, index)
    return CaseResult(
        fields,
        distribution=ensemble.distribution(run, index),
        startup=against_time.startup(run, index),
        blocks=blocks,
        running=running,
        trajectories=against_time.trajectories(run, index),
    )


def _solver_case(run: SolverRun, index: int) -> CaseResult:
    study, case, solution = run.study, run.study.cases[index], run.solutions.get(index)
    averages = solution.averages if solution else np.full(len(AVERAGED), math.nan)
    estimates: dict[str, Any] = {}
    for name, value in rheology(case.shape, study.flow, case.peclet, averages).items():
        estimates |= {name: value, f"{name}_err": solution.errors[name] if solution else value}
        if name == "eta":
            estimates["eta_std"] = np.array(math.nan)
    setup = dict.fromkeys(("realizations", "dt", "duration", "burn_in"), math.nan) | {
        "degree": solution.degree if solution else 0,
        "converged": bool(solution and solution.converged),
    }
    if study.distribution:
        setup["distribution_converged"] = bool(solution and solution.density_converged)
    warnings = list(solution.warnings) if solution else ["Not solved yet."]
    warnings += cautions.about_the_model(study)
    distribution = None
    if solution and solution.density is not None and np.isfinite(solution.density).all():
        distribution = Distribution(grid_of(study, case), solution.density)
    return CaseResult(_fields(study, case, setup, estimates, warnings), distribution=distribution)


def summarise(run: Run, series: bool = True) -> Result:
    """`series` adds the distributions and the curves against time, which take longer."""
    indices, flow = range(len(run.study.cases)), run.study.flow
    # What cannot be estimated comes out as NaN, and is explained in the warnings.
    with np.errstate(all="ignore"):
        if isinstance(run, WalkerRun):
            method, cases = "walkers", [_walker_case(run, index, series) for index in indices]
        else:
            method, cases = "solver", [_solver_case(run, index) for index in indices]
    return Result(
        method, run.complete, flow.name, flow.gradient, flow.viscosity_definition, tuple(cases)
    )
