"""A whole fit, from its card to its outcome.

The scan and the rough descents are spread over the ranks. One rank then refines the best
minimum, and gathers its errors, notes and warnings into a `Fit`.
"""

import logging
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.card import Document
from hpcsim.card.tree import KeyPath
from hpcsim.driver.launcher import StopSignals, one_blas_thread
from hpcsim.driver.mpi import World
from hpcsim.driver.scheduling import Control, Pool, Stopped
from hpcsim.errors import counted
from hpcsim.fitting import checks, objective, saving, search
from hpcsim.fitting.checks import Refit
from hpcsim.fitting.intervals import End, Identifiability, Minimum
from hpcsim.fitting.lattice import FINE
from hpcsim.fitting.measurements import DataSet, Series
from hpcsim.fitting.model import FAMILY_NAMES, Model, Prediction, size_path, weighted_means
from hpcsim.fitting.objective import Objective, Point
from hpcsim.fitting.outcome import Alternative, Fit, FittedSeries, FittedSize, Parameter
from hpcsim.fitting.parameters import Variable
from hpcsim.fitting.patterns import Patterns, Pixels
from hpcsim.fitting.problem import Problem, problem_of
from hpcsim.fitting.search import Refined, Refinement, unsolvable
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.study import Study
from hpcsim.observables.warnings import before_running, by_kind, dilute_limit
from hpcsim.tables.table import listed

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
    """Scan, descend and refine. If the job is stopped, return the best values so far."""
    pool, count = Pool(world, control), len(problem.model.variables)
    tolerance = problem.study.solver.tolerance
    exact = Objective(replace(problem.model.on(FINE), poll=pool.poll), problem.data, tolerance)
    exact = exact.with_series(objective.with_first_errors(each, tolerance) for each in exact.series)
    model = replace(problem.rough_model, poll=pool.poll)
    assert model.limits
    few = tuple(search.thinned(data, count) for data in exact.data)
    rough = Objective(model, few, model.limits.tolerance)
    refinement = None

    def descend(x: Array) -> Point:
        return rough.minimise(x, precision=search.ROUGH_PRECISION)[0]

    def refine(first: Refinement) -> Fit:
        refined = first.run()
        if refined.misfits and any(isinstance(data, Patterns) for data in exact.data):
            x = search.from_low_q(rough, exact.data)
            # Half is far more than a descent within the same valley would gain.
            if exact(x).cost < 0.5 * exact(refined.minimum.x).cost:
                # The same refinement goes on, so that a stop reports the better minimum.
                first.objective, first.starts = replace(exact), [x]
                refined = first.run()
        return _assessed(problem, refined)

    try:
        scanned = 1 if problem.starts == 1 else search.SCAN_FOR_EACH_START * problem.starts
        points = search.affordable(rough, search.scan(model.variables, scanned))
        costs = pool.map(lambda x: rough(x).cost, points)
        if not (starts := search.best_starts(points, costs, problem.starts)):
            raise unsolvable(rough, points[0])
        refinement = Refinement(exact, search.contenders(rough, pool.map(descend, starts)))
        return pool.map(refine, [refinement])[0]
    except Stopped:
        if refinement:
            x = world.broadcast(refinement.best)
        else:
            found = [point for point in world.all_gather(rough.best) if point]
            x = min(found, key=lambda point: point.cost).x if found else np.zeros(count)
        return _unfinished(problem, x, world.broadcast(control.stop_reason))


_NOWHERE = (math.nan, math.nan)

_NOT_CONVERGED = Caveat(
    "not converged", "The search did not converge. Start again from the fitted card."
)
_CROSSED = Caveat(
    "sizes crossed", "The sizes have crossed: the fitted particle is a {after}, not a {before}."
)
_STOPPED = Caveat(
    "unfinished",
    "Stopped early by {reason}. These are the best values so far, with no errors and no checks. "
    "To go on, fit again from them.",
)


def _assessed(problem: Problem, refined: Refined) -> Fit:
    """Check a refined minimum, and build the `Fit` with its errors, notes and warnings."""
    minimum = refined.minimum
    model, x = minimum.model, minimum.x
    studies = [model.study(x, data) for data in problem.data]
    others = list(checks.refits(minimum, studies)) if problem.sensitivity else []
    said: list[Remark] = [*(refined.misfits or checks.scatter(minimum))]
    said += checks.outlying_rows(minimum, problem.data)
    flag = ""  # one that holds for every key
    if not refined.is_reached:
        said.append(_NOT_CONVERGED)
        flag = _NOT_CONVERGED.kind
    if refined.misfits:
        flag = checks.MISFIT.kind
    identifiability, parameters = Identifiability(minimum, refined.rivals), {}
    for key, view, ends in zip(model.keys, refined.views, refined.ends, strict=True):
        judge = identifiability
        if view is not minimum:
            rivals = [
                replace(each, x=view.model.converted(each.x, model)) for each in refined.rivals
            ]
            judge = Identifiability(view, rivals)
        own_flag, remarks = judge.of(view.model.index(key), ends)
        parameters[key.key] = _parameter(view, key, ends, flag or own_flag, others)
        said += remarks
    said += _compositions(model, x)
    said += problem.remarks
    said += checks.sensitivity(minimum, others, list(parameters.values()))
    for data, study, found in zip(
        problem.data, studies, minimum.objective.defects or (), strict=True
    ):
        where = f"{data.name}: " if len(studies) > 1 else ""
        said += [*study.notes, *_about_the_model(data, study, found, where)]
    for before, after in zip(_forms(problem.study), _forms(studies[0]), strict=False):
        if {before, after} == {"rod", "disk"}:
            said.append(_CROSSED(before=before, after=after))
    paths = dict.fromkeys(size_path(each.number.path) for each in model.variables)
    return Fit(
        parameters=parameters,
        correlations=minimum.correlations,
        reduced_chi_squared=minimum.reduced,
        degrees_of_freedom=minimum.freedom,
        data=tuple(_fitted_series(minimum, studies)),
        complete=True,
        alternatives={
            each.name: Alternative(each.label, each.minimum.point.cost - minimum.point.cost)
            for each in others
        },
        sizes={
            ".".join(map(str, path)): _fitted_size(identifiability, path, flag, others)
            for path in paths
            if path
        },
        **_warnings_and_notes(said),
        _problem=problem,
        _x=x,
    )


def _warnings_and_notes(remarks: list[Remark]) -> dict[str, Any]:
    """The remarks, split into an outcome's warnings and notes, without repeats."""
    kinds = {str(each): each.kind for each in remarks if isinstance(each, Caveat)}
    notes = dict.fromkeys(each for each in remarks if isinstance(each, str))
    return {"warnings": (*kinds,), "warning_kinds": (*kinds.values(),), "notes": (*notes,)}


def _parameter(
    minimum: Minimum,
    variable: Variable,
    ends: tuple[End, End] | None,
    flag: str,
    others: list[Refit],
) -> Parameter:
    """Build a key's fitted value with its error, interval and shifts.

    The error is that of the curvature, unless the interval shows that to be far off.
    """
    index = minimum.model.index(variable)
    x, spread, limits = minimum.x[index], minimum.errors[index], _NOWHERE
    if ends:
        steps = -ends[0].distance, ends[1].distance
        widest = max(variable.stretch(x, step) for step in steps) / minimum.quantile
        is_closed = not any(end.is_open for end in ends)
        if widest > 1.25 * spread or (is_closed and widest < spread / 2):
            spread = widest
        low, high = (
            math.nan if end.is_open else variable.value(x + step)
            for step, end in zip(steps, ends, strict=True)
        )
        limits = (low, high) if variable.number.value > 0 else (high, low)
    value = variable.value(x)
    error = abs(value) * variable.slope(x) * float(spread) if spread < 1e5 else math.inf
    place, shifts = minimum.model.keys.index(variable), {}
    for other in others:
        moved = other.minimum.model.key_values(other.minimum.x)[place]
        shifts[other.name] = variable.value(moved) - value
    return Parameter(value, error, variable.number.unit, limits, flag, shifts)


def _compositions(model: Model, x: Array) -> Iterator[str]:
    """Say what a fitted share is a share of, and what has become of the other kinds."""
    shares = model.shares_at(x)
    for mixture in model.mixtures:
        rest = [
            f"{'.'.join(map(str, each.path))} is {100 * shares[each]:.3g} %"
            for each in mixture.held
        ]
        note = (
            "Shares are of the volume of all particles, not of their number, and add up to 100 %."
        )
        if len(rest) > 1:
            note += " Those that are not varied keep their ratio to each other."
        yield f"{note} So {listed(rest)}." if rest else note


def _fitted_size(
    identifiability: Identifiability, path: KeyPath, flag: str, others: list[Refit]
) -> FittedSize:
    """A fitted size, with the weighted mean that has the least relative error and shifts."""
    minimum = identifiability.minimum
    model, x = minimum.model, minimum.x
    size = model.size(x, path)

    def means(model: Model, x: Array) -> Array:
        return weighted_means(model.size(x, path))

    values = weighted_means(size)
    shifts = {each.name: means(each.minimum.model, each.minimum.x) - values for each in others}
    # The steps raise the mean and lower the width, since a card limits their ratio.
    steps = [1e-4 if each.number.path[-1] == "mean" else -1e-4 for each in model.variables]
    gradient = np.transpose([means(model, x + step) - values for step in np.diag(steps)]) / steps
    variances = abs(np.sum(gradient @ minimum.covariance * gradient, axis=1))
    doubts = (variances + sum(shift**2 for shift in shifts.values())) / values**2
    power = int(np.argmax(doubts <= 1.01 * doubts.min()))  # of equals, the lowest
    value, error = float(values[power]), math.sqrt(variances[power])
    reach = minimum.quantile * error / value
    flag = flag or identifiability.of_derived(gradient[power] / value, reach)
    limits = _NOWHERE if flag else (value * math.exp(-reach), value * math.exp(reach))
    own_shifts = {name: float(shift[power]) for name, shift in shifts.items()}
    return FittedSize(
        family=FAMILY_NAMES[type(size)],
        by="volume" if size.by_volume else "number",
        mean=size.mean,
        std=size.std,
        power=power,
        weighted_mean=Parameter(value, error, "m", limits, flag, own_shifts),
    )


def _about_the_model(
    data: DataSet, study: Study, solved: Prediction, where: str
) -> Iterator[Remark]:
    """Yield the warnings that a run of the fitted card would give, each after `where`."""
    case = study.cases[0]
    if data.nominal_fraction or not (study.lab and study.lab.volume_fraction):
        study = replace(study, lab=study.lab and replace(study.lab, volume_fraction=None))
        yield (
            "Crowding was not checked, since no concentration is given. The fitted particles are "
            f"dilute below a volume fraction of {dilute_limit(case):.2g}. "
            "Above that they turn more slowly, and seem larger than they are."
        )
    for caveat in before_running(study, case):
        yield Caveat.stored(f"{where}{caveat}", caveat.kind)
    for (case, caveat), *_ in by_kind(solved.warnings):
        yield Caveat.stored(f"{where}At {case}: {caveat}", caveat.kind)


def _forms(study: Study) -> list[str]:
    """Whether each population of a sample, or the one particle, is a rod, a disk or neither."""
    case = study.cases[0]
    populations = case.sample.populations if case.sample else ()
    ratios = [each.mean_ratios for each in populations] or [(case.lam, case.kappa)]
    forms = []
    for lam, kappa in ratios:
        if lam == 1 or kappa not in (1, lam):
            forms.append("")
        else:
            forms.append("rod" if kappa == 1 else "disk")
    return forms


def _fitted_series(minimum: Minimum, studies: list[Study]) -> Iterator[FittedSeries]:
    """Yield each measured series with its fitted curve, scale and offset."""
    errors = iter(minimum.constant_errors)
    for data, found in zip(minimum.objective.data, minimum.point.calibrations, strict=True):
        scale, *offsets = found.constants.tolist()
        scale_error = float(next(errors))
        for series, fitted, offset in zip(data.series, found.fitted, offsets, strict=True):
            yield FittedSeries(
                *(data.name, data.axis, data.axis_unit, series.field),
                *(series.x, series.y, series.errors, fitted),
                scale=1.0 if series.is_angle else scale,
                scale_error=0.0 if series.is_angle else scale_error,
                power=1.0 if series.is_angle else data.power,
                offset=offset,
                offset_error=float(next(errors)),
                left_out=series.outlying,
                **_places(series, studies[data.index]),
            )


def _places(series: Series, study: Study) -> dict[str, Any]:
    """Return the arrays that only the pixels of a pattern have."""
    if not isinstance(series, Pixels):
        return {}
    own = study.cases[0].rate
    rates = np.where(np.isnan(series.rates), math.nan if own is None else own, series.rates)
    return {"azimuth": series.azimuth, "shear_rate": rates}


def _unfinished(problem: Problem, x: Array, reason: str) -> Fit:
    """Build the `Fit` of a stopped job, from the best values so far.

    Errors and checks would take time that there may not be.
    """
    model = problem.model
    parameters = {
        each.key: Parameter(
            each.value(own), math.nan, each.number.unit, _NOWHERE, _STOPPED.kind, {}
        )
        for each, own in zip(model.keys, model.key_values(x), strict=True)
    }
    return Fit(
        parameters=parameters,
        correlations=np.full((len(parameters), len(parameters)), math.nan),
        reduced_chi_squared=math.nan,
        degrees_of_freedom=0,
        data=(),
        complete=False,
        alternatives={},
        sizes={},
        **_warnings_and_notes([_STOPPED(reason=reason), *problem.remarks]),
        _problem=problem,
        _x=x,
    )
