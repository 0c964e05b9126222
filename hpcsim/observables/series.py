"""Curves against time: convergence, start-up and trajectories."""

import numpy as np

from hpcsim.observables.ensemble import blocks_of, statistics
from hpcsim.observables.result import Series
from hpcsim.physics import Array
from hpcsim.physics.orientation import matrix_from_quaternion
from hpcsim.physics.rheology import observe, rheology
from hpcsim.runs import WalkerRun

_SHOWN_TRAJECTORIES = 100  # of a start-up run, which records every realization
_CHUNK = 50_000  # orientations evaluated at a time


def _series(run: WalkerRun, index: int, averages: Array) -> Series:
    case = run.study.cases[index]
    return statistics(rheology(case.shape, run.study.flow, case.peclet, averages))


def convergence(run: WalkerRun, case: int) -> tuple[Series | None, Series | None]:
    """The ensemble in each block, and the estimate from the burn-in to the end of each block."""
    groups = blocks_of(run, case)
    if not groups:
        return None, None
    group = max(groups, key=lambda group: len(group.means) * group.edges[-1])
    edges, first = group.edges, group.first
    weights = np.diff(edges)[first:, None]
    so_far = np.cumsum(group.means[:, first:] * weights, axis=1) / np.cumsum(weights, axis=0)
    return (
        {"time": (edges[1:] + edges[:-1]) / 2} | _series(run, case, group.means),
        {"time": edges[first + 1 :]} | _series(run, case, so_far),
    )


def _history(run: WalkerRun, case: int, count: int) -> tuple[Array, Array]:
    """Times, and quaternions [realization, time], as far as the first `count` have all come."""
    plan, rows = run.plans[case], run.walkers.rows[run.rows_of(case)][:count]
    records = min(plan.records, run.walkers.samples[rows].min() // plan.record_every + 1)
    quaternions = np.array([run.walkers.history[row][:records] for row in rows.tolist()])
    return np.arange(records) * (plan.record_every * plan.interval), quaternions


def startup(run: WalkerRun, case: int) -> Series | None:
    study = run.study
    if study.recording is None or study.recording.realizations is not None:
        return None
    times, quaternions = _history(run, case, study.realizations)
    shape, span = study.cases[case].shape, max(1, _CHUNK // study.realizations)
    pieces = []
    for first in range(0, len(times), span):
        axes = matrix_from_quaternion(quaternions[:, first : first + span])
        pieces.append(_series(run, case, observe(shape, study.flow, axes)))
    return {"time": times} | {name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]}


def trajectories(run: WalkerRun, case: int) -> Series | None:
    if run.study.recording is None:
        return None
    times, quaternions = _history(
        run, case, run.study.recording.realizations or _SHOWN_TRAJECTORIES
    )
    return {"time": times, "axes": matrix_from_quaternion(quaternions)}
