"""`check`: the cases of a card, how each would be run, and what that would cost."""

import contextlib
import logging
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path

from hpcsim.commands.compute import study_of
from hpcsim.driver import methods
from hpcsim.driver.forecast import (
    Forecast,
    answers_size,
    file_bytes,
    foreseen,
    rank_bytes,
    refusal_here,
    solver_bytes,
    spoken_size,
    tell_notes,
)
from hpcsim.errors import counted
from hpcsim.model.shapes import DEFAULT_SHAPE
from hpcsim.model.study import Case
from hpcsim.observables import text
from hpcsim.observables.warnings import once_each
from hpcsim.runs import Run
from hpcsim.spectral.method import Size
from hpcsim.walkers.ensemble import Ensemble

log = logging.getLogger(__name__)

# A longer table is summarised by column, and a column with more values by its range.
_MOST_ROWS, _MOST_VALUES = 50, 4


def _identity(case: Case) -> dict[str, str]:
    numbers = {"lambda": case.lam, "kappa": case.kappa, "rate [1/s]": case.rate}
    numbers |= {"peclet": case.thermal_peclet, "strain": case.strain}
    cells = {name: text.number(value, 7) for name, value in numbers.items() if value is not None}
    cells = cells if case.shape == DEFAULT_SHAPE else {"shape": case.shape} | cells
    cells |= {"strain": "linear"} if case.strain == 0 else {}
    return cells | ({} if case.path is None else {"path": text.printable(case.path)})


def _plan(ensembles: list[Ensemble]) -> dict[str, str]:
    """The step and the times. A sample shows its components' shortest step and longest times."""
    plans = [ensemble.plan for ensemble in ensembles]
    steps = sum(plan.samples * plan.steps_per_sample for plan in plans)
    steps *= ensembles[0].realizations
    return ({"components": str(len(ensembles))} if ensembles[0].case.grid_lam else {}) | {
        "dt": text.number(min(plan.dt for plan in plans), 6),
        "precision": "single" if all(plan.single for plan in plans) else "double",
        "duration": text.number(max(ensemble.duration for ensemble in ensembles), 4),
        "burn_in": text.number(
            max(ensemble.plan.burn_in(ensemble.case) for ensemble in ensembles), 3
        ),
        "steps": text.number(float(steps), 3),
    }


def _rows(forecast: Forecast) -> list[dict[str, str]]:
    run, ensembles = forecast.run, dict[int, list[Ensemble]]()
    for (index, _), ensemble in (run.ensembles | forecast.fallbacks).items():
        ensembles.setdefault(index, []).append(ensemble)
    with_walkers, rows = run.cases_with_walkers, []
    for index, case in enumerate(run.study.cases):
        rows.append(row := _identity(case))
        if index in with_walkers:
            row |= {"method": "walkers"} if len(with_walkers) < len(run.study.cases) else {}
        elif index in ensembles:
            row["method"] = "solver, then walkers"
        else:
            row["method"] = "closed form" if case.is_linear else "solver"
        row |= _plan(ensembles[index]) if index in ensembles else {}
    return rows


def _summary(name: str, cells: list[str]) -> str:
    """A column of the table on one line."""
    counts = Counter(cells)
    if len(counts) == 1:
        return cells[0]
    if len(counts) <= _MOST_VALUES:
        return ", ".join(f"{cell} ({counted(count, 'case')})" for cell, count in counts.items())
    values = list(counts)
    if name != "path":
        with contextlib.suppress(ValueError):
            values.sort(key=float)
    return f"{len(values)} values, from {values[0]} to {values[-1]}"


def _table(forecast: Forecast) -> str:
    study, rows = forecast.run.study, _rows(forecast)
    names = list(dict.fromkeys(name for row in rows for name in row))
    # Steps and tables bring their own flows.
    has_one_flow = all(case.protocol is None or case.is_periodic for case in study.cases)
    flow = study.flow.name if has_one_flow else "as in the protocol"
    heading = f"{counted(len(rows), 'case')}; flow: {flow}"
    if forecast.run.ensembles or forecast.fallbacks:
        heading += f"; realizations: {study.realizations}; scheme: {study.scheme}"
    if len(rows) > _MOST_ROWS:
        columns = {name: [row[name] for row in rows if name in row] for name in names}
        lines = [f"  {name}: {_summary(name, cells)}" for name, cells in columns.items()]
    else:
        lines = [text.aligned([names, *([row.get(name, "-") for name in names] for row in rows)])]
    return "\n".join([heading, *lines])


def _sizes(run: Run, answers: Size) -> str:
    """The size of the file, and the memory of one rank."""
    needed = solver_bytes(answers)
    if sums := [ensemble.shared_bytes for ensemble in run.ensembles.values()]:
        walkers = sum(ensemble.bytes for ensemble in run.ensembles.values()) - sum(sums)
        needed = max(needed, answers.memory + rank_bytes(walkers, sums, is_root=True))
    file = spoken_size(file_bytes(run, answers))
    return (
        f"With the {'walkers' if sums else 'solver'}, the result takes {file}, "
        f"and one rank alone {spoken_size(needed)} of memory."
    )


def main(arguments: Namespace) -> None:
    run = Run(study := study_of(arguments))
    waiting = methods.assign(run)
    forecast, answers = Forecast.of(run, waiting), answers_size(run, waiting)
    print(_table(forecast))
    print(f"Estimated cost: {forecast.time_on(1)} on one core of this machine.")
    print(forecast.suggested_job())
    print(_sizes(run, answers))
    for hint in forecast.hints():
        print(hint)
    sys.stdout.flush()
    tell_notes(study)
    output = Path(study.output or "results/result.h5").expanduser()
    if waiting and (refusal := refusal_here(run, answers, output)):
        log.warning("On this machine the run would be refused, as %s", refusal)
    of_job = forecast.about_the_job(forecast.suggested_ranks)
    for warning in [*of_job, *once_each(foreseen(run), len(study.cases))]:
        log.warning("%s", warning)
