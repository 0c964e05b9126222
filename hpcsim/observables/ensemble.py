"""Time averages of each realization, and their statistics.

Realizations are independent, so the spread of their time averages gives a standard error that
needs no estimate of a correlation time.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.grid import Distribution
from hpcsim.physics.rheology import AVERAGED, rheology
from hpcsim.runs import WalkerRun
from hpcsim.walkers.kernel.blocks import block_length
from hpcsim.walkers.plan import grid_of


@dataclass(frozen=True)
class Blocks:
    """The time blocks of realizations that have run equally long, the open one included."""

    means: Array  # [realization, block, quantity]
    edges: Array  # times
    first: int  # the first block after the burn-in

    def average(self, begin: int, end: int | None = None) -> Array:
        weights = np.diff(self.edges)[begin:end]
        return np.einsum("rbq,b->rq", self.means[:, begin:end], weights / weights.sum())


def blocks_of(run: WalkerRun, case: int) -> list[Blocks]:
    """One entry for a finished case, more in mid-run; the longest last."""
    plan, rows, walkers = run.plans[case], run.rows_of(case), run.walkers
    counts = walkers.samples[rows] - plan.skipped
    groups = []
    for count in sorted(set(counts[counts > 0].tolist())):
        length = block_length(count)
        closed, rest = divmod(count, length)
        means = walkers.block_means[rows][counts == count, : closed + bool(rest)]
        if rest:
            means[:, closed] = walkers.open_sums[rows][counts == count] / rest
        edges = plan.skipped + np.minimum(np.arange(means.shape[1] + 1) * length, count)
        # An automatic burn-in is cut here, after the run, so that it can depend on the duration.
        wanted = math.ceil((plan.settled(run.study) - plan.skipped) / length)
        groups.append(Blocks(means, edges * plan.interval, min(wanted, closed // 2)))
    return groups


@dataclass(frozen=True)
class TimeAverages:
    means: Array  # [realization, quantity], after the burn-in
    trends: Array  # the later half of that time less the earlier half
    # The least among the realizations.
    burn_in: float
    duration: float


def time_averages(run: WalkerRun, case: int) -> TimeAverages:
    groups = blocks_of(run, case)
    # In mid-run, realizations that lag far behind would only add their transient and their noise.
    groups = [group for group in groups if 2 * group.edges[-1] > groups[-1].edges[-1]]
    means = [np.empty((0, len(AVERAGED)))]
    trends = list(means)
    for group in groups:
        means.append(group.average(group.first))
        middle = (group.first + group.means.shape[1]) // 2
        if middle > group.first:
            trends.append(group.average(middle) - group.average(group.first, middle))
    return TimeAverages(
        np.concatenate(means),
        np.concatenate(trends),
        min((float(group.edges[group.first]) for group in groups), default=0.0),
        min((float(group.edges[-1]) for group in groups), default=0.0),
    )


def statistics(quantities: dict[str, Array]) -> dict[str, Array]:
    """Mean and standard error over the first axis; for `eta` the spread too."""
    estimates = {}
    for name, values in quantities.items():
        count = len(values)
        unknown = np.full(values.shape[1:], math.nan)
        spread = values.std(axis=0, ddof=1) if count > 1 else unknown
        estimates[name] = values.mean(axis=0) if count else unknown
        estimates[f"{name}_err"] = spread / math.sqrt(max(count, 1))
        if name == "eta":
            estimates["eta_std"] = spread
    return estimates


def relative_error(run: WalkerRun, index: int) -> float:
    """The larger of the relative standard errors of `eta` and `eta_total`."""
    case, means = run.study.cases[index], time_averages(run, index).means
    with np.errstate(all="ignore"):
        found = statistics(rheology(case.shape, run.study.flow, case.peclet, means))
        return max(float(found[f"{name}_err"] / abs(found[name])) for name in ("eta", "eta_total"))


def distribution(run: WalkerRun, case: int) -> Distribution | None:
    counts = run.counts.get(case)
    if counts is None or not counts.any():
        return None
    grid = grid_of(run.study, run.study.cases[case])
    if run.study.flow.has_half_turn_symmetry:
        # Half a turn about z and then about n¹ is (φ, cos θ, ψ) → (φ, −cos θ, −ψ).
        counts = counts + counts[:, ::-1, ::-1]
    return Distribution(grid, counts / (counts.sum() * grid.weights))
