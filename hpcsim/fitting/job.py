"""A fit from its problem to its outcome, with the starts spread over the ranks."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcsim.card import Document
from hpcsim.driver.control import Control
from hpcsim.driver.pool import Pool, Stopped
from hpcsim.driver.ranks import World
from hpcsim.driver.signals import StopSignals
from hpcsim.driver.threads import one_blas_thread
from hpcsim.errors import counted
from hpcsim.fitting import noise, saving, search
from hpcsim.fitting.assessment import assessed, unfinished
from hpcsim.fitting.fit import Fit
from hpcsim.fitting.lattice import FINE
from hpcsim.fitting.objective import Objective, Point
from hpcsim.fitting.problem import Problem, problem_of
from hpcsim.fitting.refinement import Refinement, unsolvable
from hpcsim.model import Array

log = logging.getLogger(__name__)


def run_fit(
    read: Callable[[], Document],
    world: World,
    signals: StopSignals,
    started: float,
    output: str | os.PathLike[str] | None,
    card: str | None = None,
) -> tuple[Fit, dict[str, Path]]:
    """Fit, and return the outcome with the files that it may be saved to.

    The root calls `read`. Every rank gets the outcome or the error.
    """

    def prepare() -> tuple[Problem, dict[str, Path]]:
        problem = problem_of(read())
        return problem, {} if output is None else saving.targets(problem, output, card)

    with one_blas_thread(world.size):
        problem, files = world.on_root(prepare)
        if world.is_root:
            rows = sum(len(series.x) for data in problem.data for series in data.series)
            keys, starts = len(problem.model.keys), counted(problem.starts, "start")
            log.info(
                "Fitting %s to %s, from %s.", counted(keys, "key"), counted(rows, "point"), starts
            )
        fit = _fit(problem, world, Control(world, signals, problem.study.stop_after, started))
        return fit, files


def _fit(problem: Problem, world: World, control: Control) -> Fit:
    pool, count = Pool(world, control), len(problem.model.variables)
    tolerance = problem.study.solver.tolerance
    exact = Objective(replace(problem.model.on(FINE), poll=pool.poll), problem.data, tolerance)
    exact = exact.with_series(noise.with_first_errors(each, tolerance) for each in exact.series)
    model = replace(problem.rough_model, poll=pool.poll)
    assert model.limits
    few = tuple(search.thinned(data, count) for data in exact.data)
    rough = Objective(model, few, model.limits.tolerance)
    refinement = None

    def descend(x: Array) -> Point:
        return rough.minimise(x, precision=search.ROUGH_PRECISION)[0]

    try:
        scanned = 1 if problem.starts == 1 else search.SCAN_FOR_EACH_START * problem.starts
        points = search.affordable(rough, search.scan(model.variables, scanned))
        costs = pool.map(lambda x: rough(x).cost, points)
        if not (starts := search.best_starts(points, costs, problem.starts)):
            raise unsolvable(rough, points[0])
        refinement = Refinement(exact, search.contenders(rough, pool.map(descend, starts)))
        return pool.map(lambda each: assessed(problem, each.run()), [refinement])[0]
    except Stopped:
        if refinement:
            x = world.broadcast(refinement.best)
        else:
            found = [point for point in world.all_gather(rough.best) if point]
            x = min(found, key=lambda point: point.cost).x if found else np.zeros(count)
        return unfinished(problem, x, world.broadcast(control.stop_reason))
