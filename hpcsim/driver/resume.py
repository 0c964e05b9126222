"""Starts a run, or carries an earlier one over to a card that asks for more."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np

from hpcsim.errors import InputError
from hpcsim.runs import Run, SolverRun, WalkerRun
from hpcsim.study import Study
from hpcsim.walkers.plan import Plan, grid_of, make_plans, recorded_realizations, state_bytes
from hpcsim.walkers.state import FIELDS, Walkers, start

R = TypeVar("R", WalkerRun, SolverRun)


def _refuse(key: str, problem: str, path: Path | None) -> NoReturn:
    raise InputError(
        f"{key}: {problem}, so the card cannot continue the run in {path}. Change the card back, "
        "choose another file with --output, or move the file aside with --fresh."
    )


def _shown(value: Any) -> str:
    return "auto" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _require_equal(key: str, new: Any, old: Any, path: Path | None) -> None:
    if new != old:
        _refuse(key, f"the card has {_shown(new)} and the file has {_shown(old)}", path)


def _of_kind(earlier: Run, kind: type[R], path: Path | None) -> R:
    if not isinstance(earlier, kind):
        held = "walkers" if isinstance(earlier, WalkerRun) else "solver"
        _refuse("output", f"the file holds a result of the {held}", path)
    return earlier


def _require_same_problem(study: Study, old: Study, path: Path | None) -> None:
    flows = [s.flow.rows if s.flow.name == "custom" else s.flow.name for s in (study, old)]
    _require_equal("flow", flows[0], flows[1], path)
    bins = [asdict(s.distribution) if s.distribution else False for s in (study, old)]
    _require_equal("distribution", bins[0], bins[1], path)
    lost = [case for case in old.cases if str(case) not in set(map(str, study.cases))]
    if not lost:
        return
    case = lost[0]
    if case.lam not in {other.lam for other in study.cases}:
        key = "particle.semi_axes" if study.lab else "particle.lambda"
    elif (case.lam, case.kappa) not in {(other.lam, other.kappa) for other in study.cases}:
        key = "particle.semi_axes" if study.lab else "particle.kappa"
    else:
        key = "shear_rate, viscosity, temperature or particle.semi_axes" if study.lab else "peclet"
    _refuse(key, f"the file has the case {case} and the card does not", path)


def _require_same_walk(study: Study, earlier: WalkerRun, path: Path | None) -> None:
    old = earlier.study
    for key in ("scheme", "seed", "burn_in"):
        _require_equal(key, getattr(study, key), getattr(old, key), path)
    _require_equal("initial", study.initial or "isotropic", old.initial or "isotropic", path)
    startup = [bool(s.recording and s.recording.realizations is None) for s in (study, old)]
    _require_equal("startup", startup[0], startup[1], path)
    grids = [asdict(s.recording) if s.recording else False for s in (study, old)]
    _require_equal("startup" if startup[0] else "trajectories", grids[0], grids[1], path)
    # Typing the value that `auto` chose changes nothing.
    chosen = {
        "dt": {plan.dt for plan in earlier.plans},
        "steps_per_sample": {plan.steps_per_sample for plan in earlier.plans},
        "precision": {"single" if plan.single else "double" for plan in earlier.plans},
    }
    for key, values in chosen.items():
        if values != {getattr(study, key)}:
            _require_equal(key, getattr(study, key), getattr(old, key), path)
    if study.realizations < old.realizations:
        _require_equal("realizations", study.realizations, old.realizations, path)


def _require_memory(study: Study, plans: list[Plan]) -> None:
    # The root holds the whole run, and copies while it deals and gathers.
    needed = 3 * state_bytes(study, plans)
    present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > present:
        raise InputError(
            f"realizations: rank 0 would need about {needed / 1e9:.2g} GB, and this machine has "
            f"{present / 1e9:.2g} GB. Use fewer realizations with a longer duration."
        )


def _new_run(study: Study, plans: list[Plan]) -> WalkerRun:
    _require_memory(study, plans)
    walkers = Walkers.blank(len(plans) * study.realizations)
    run = WalkerRun(study, plans, walkers)
    for index, (case, plan) in enumerate(zip(study.cases, plans, strict=True)):
        rows = run.rows_of(index)
        starts = [start(study.seed, case, n, study.initial) for n in range(study.realizations)]
        walkers.orientation[rows] = [orientation for orientation, _ in starts]
        walkers.generator[rows] = np.array([generator for _, generator in starts], np.uint64)
        for row in range(rows.start, rows.start + recorded_realizations(study)):
            walkers.history[row] = np.zeros((plan.records, 4))
            walkers.history[row][0] = walkers.orientation[row]
        if study.distribution:
            run.counts[index] = np.zeros(grid_of(study, case).shape, np.int64)
    return run


def walker_run(study: Study, earlier: Run | None, path: Path | None) -> WalkerRun:
    if earlier is None:
        return _new_run(study, make_plans(study))
    old = _of_kind(earlier, WalkerRun, path)
    _require_same_problem(study, old.study, path)
    _require_same_walk(study, old, path)
    run = _new_run(
        study, make_plans(study, dict(zip(map(str, old.study.cases), old.plans, strict=True)))
    )
    run.writers = old.writers
    positions = {str(case): index for index, case in enumerate(study.cases)}
    for old_index, case in enumerate(old.study.cases):
        index, source = positions[str(case)], old.rows_of(old_index)
        plan, done = run.plans[index], old.walkers.samples[source].max()
        if done > plan.samples:
            reached = f"the file has reached {done * plan.interval:g} for {case}"
            _refuse("duration", f"{reached} and the card asks for less", path)
        first = run.rows_of(index).start
        for name in FIELDS:
            kept = getattr(old.walkers, name)[source]
            getattr(run.walkers, name)[first : first + len(kept)] = kept
        for offset in range(recorded_realizations(old.study)):
            run.walkers.history[first + offset] = old.walkers.history[source.start + offset]
        if study.distribution:
            run.counts[index] = old.counts[old_index]
    return run


def solver_run(study: Study, earlier: Run | None, path: Path | None) -> SolverRun:
    """Keeps the solutions that new limits could not improve."""
    run = SolverRun(study)
    if earlier is not None:
        old = _of_kind(earlier, SolverRun, path)
        _require_same_problem(study, old.study, path)
        run.writers = old.writers
        positions = {str(case): index for index, case in enumerate(study.cases)}
        same_limits = study.solver == old.study.solver
        no_tighter = study.solver.tolerance >= old.study.solver.tolerance
        for index, solution in old.solutions.items():
            if same_limits or (no_tighter and solution.converged and not solution.warnings):
                run.solutions[positions[str(old.study.cases[index])]] = solution
    return run
