"""The loop that raises the resolution until the tolerance is met, and the budget that limits it.

A route is an iterator of `Estimate`s at rising levels: degrees of an expansion, or nodes of a
sum over sizes. It takes their errors from `changes`, and raises `BudgetExceeded` when the next
level does not fit. `refine` follows it for as long as is needed.

A result should not depend on how busy the machine is. So the solver counts its operations,
prices them in seconds of a reference core, and decides by that count when to give up. The clock
is only a last resort, and a result that it has cut short says so.
"""

import copy
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.grid import Grid
from hpcsim.model.moments import Answer, tensor_sizes
from hpcsim.model.study import SolverLimits

T = TypeVar("T")
MAX_TIME, MAX_MEMORY = "solver.max_time", "solver.max_memory"

# Above this error the density is unresolved, and the changes between levels no longer measure it.
MEANINGLESS = 0.1
# Two levels can agree by accident, so a cheap route compares each with so many before it.
COMPARED = 3
# The weights of those comparisons, oldest first.
# `python -m benchmarks solver_errors` holds the result against the true errors.
WEIGHTS = np.array([0.4, 0.8, 1.2])
# An error below the first number has stalled if a level leaves more than the second share of it.
_SMALL, _STALLED = 1e-3, 0.7


def windows(levels: Iterable[T], compared: int = COMPARED) -> Iterator[list[T]]:
    """Yield each level in a list that ends with it, after the `compared` levels before it."""
    recent: deque[T] = deque(maxlen=compared + 1)
    for level in levels:
        recent.append(level)
        if len(recent) > compared:
            yield list(recent)


def changes(results: Sequence[Array], weights: Array = WEIGHTS) -> Array:
    """Return the weighted differences of earlier results from the last, as its possible errors."""
    differences = np.array(results[:-1]) - results[-1]
    return (differences.T * weights[COMPARED - len(differences) :]).T


@dataclass(frozen=True, eq=False)
class Estimate(Generic[T]):
    """A route's result at one level, with its error."""

    value: T
    error: float  # relative, and held against the tolerance
    degree: int = 0
    is_final: bool = False  # whether rounding errors leave nothing to gain


@dataclass
class Refinement(Generic[T]):
    """The best result so far of one refinement, and the reason why it ended.

    A batch of cases that share their levels has one for each case. A route that cannot tell its
    rounding errors gives a `patience`, and is stopped after so many levels in a row that bring
    no gain.
    """

    tolerance: float
    patience: float = math.inf
    value: T | None = None  # the latest whose leading digits are known
    error: float = math.inf
    degree: int = 0
    limit: str = ""  # what ended the loop early, unless rounding did
    _stalled: int = 0

    @property
    def converged(self) -> bool:
        return self.error <= self.tolerance

    def add(self, estimate: Estimate[T]) -> bool:
        """Take the next level, and return whether it is the last that is needed."""
        error = estimate.error
        self._stalled = self._stalled + 1 if _STALLED * self.error < error < _SMALL else 0
        # The latest counts even if its error is larger, as that shows the earlier one too hopeful.
        if error <= max(MEANINGLESS, self.tolerance):
            self.value, self.error, self.degree = estimate.value, error, estimate.degree
        else:
            self.value, self.error, self.degree = None, math.inf, estimate.degree
        return self.converged or estimate.is_final or self._stalled >= self.patience

    def warnings(self, kind: Caveat) -> tuple[Caveat, ...]:
        """Return a warning unless the result has converged. `kind` comes from `not_converged`."""
        if self.converged:
            return ()
        reached = "Not even its leading digits are known, so it has no values"
        if self.value is not None:
            level = f" at degree {self.degree}" if self.degree else ""
            reached = f"Its relative error is about {self.error:.1g}{level}"
        cause = f"within {self.limit}" if self.limit else "because of rounding errors"
        remedy = "Raise that limit, loosen" if self.limit in (MAX_TIME, MAX_MEMORY) else "Loosen"
        return (kind(cause=cause, reached=reached, remedy=remedy),)


def not_converged(subject: str) -> Caveat:
    """Make the warning that a subject, such as "steady state", has not converged."""
    return Caveat(
        f"{subject} not converged",
        f"Not converged: the {subject} falls short of solver.tolerance "
        "{cause}. {reached}. {remedy} solver.tolerance, or use the walkers.",
    )


_DISTRIBUTION = not_converged("distribution")
# A distribution converges more slowly than the viscosity, and may be off by this many tolerances.
_DENSITY_SLACK = 100


def density_tolerance(limits: SolverLimits) -> float:
    """Return the error that a distribution may have."""
    return max(_DENSITY_SLACK * limits.tolerance, 1e-10)


def with_distribution(
    found: Answer, series: Refinement[Any], cells: Refinement[Array], grid: Grid | None
) -> Answer:
    """Add to an answer its distribution of orientations, as harmonics and on any grid.

    If either has not converged, the answer says so.
    """
    judged = series if grid is None or cells.converged else cells
    return replace(
        found,
        details={**found.details, "distribution_converged": judged.converged},
        warnings=found.warnings + judged.warnings(_DISTRIBUTION),
        density=None if grid is None else grid.normalised(cells.value),
        orientations=series.value,
    )


def refine(
    route: Iterable[Estimate[T]], tolerance: float, patience: float = math.inf
) -> Refinement[T]:
    """Follow a route until the tolerance is met, rounding takes over or a budget ends."""
    refinement = Refinement[T](tolerance, patience)
    try:
        # Unresolved levels may overflow, which shows as an error that is infinite or NaN.
        with np.errstate(all="ignore"):
            for estimate in route:
                if refinement.add(estimate):
                    break
    except BudgetExceeded as exceeded:
        refinement.limit = str(exceeded)
    return refinement


# The alignment may be off by this multiple of the tolerance.
_ALIGNMENT_SLACK = 3


def relative_error(moments: Array, change: Array, least_share: float = 0.01) -> float:
    """Return the worst relative error of the stress or the alignment at any time.

    `moments` and their `change` have the shape (..., 24). The error is infinite if they hold
    NaN. Where a curve passes through zero or dies away, errors count against `least_share` of
    its peak.
    """
    values, changes = (
        tensor_sizes(each).reshape(-1, 2, 2).sum(axis=-1) for each in (moments, change)
    )
    scales = np.maximum(values, least_share * values.max(axis=0)) * [1, _ALIGNMENT_SLACK]
    error = float((changes / (scales + 1e-300)).max())
    return np.inf if math.isnan(error) else error


# Seconds for a unit of each kind of work, on one core of an AMD EPYC (Zen 3).
# `python -m benchmarks fit_prices` fits them.
PRICES = {
    # Steady states
    "elimination": 3.7e-11,  # an operation of the nested dissection
    "matrix entry": 5.9e-8,  # building it, and planning its elimination
    "block": 1.6e-4,  # what a block of a spheroid's elimination costs whatever its size
    "block operation": 2.7e-10,
    "series term": 2.1e-9,  # of the sum that gives a density's cell averages
    "rod quadrature": 1.3e-7,  # a term of the integrals of a rod's density over the cells
    "disk quadrature": 3.4e-7,
    # Curves
    "kernel start": 1.2e-3,
    "kernel pause": 3.7e-2,  # the work between two pauses of the compiled integrator
    "system entry": 1.6e-7,  # building it
    "substep": 2.5e-5,  # what a substep of the extrapolation costs whatever its size
    "product": 2.2e-9,  # an entry of a sparse matrix, times a vector
    "factorisation": 2.7e-11,  # an operation of SuperLU
    "direction": 2.9e-4,  # what a direction of a Krylov basis costs whatever its size
    "factor entry": 1.8e-9,  # using it for a direction
    "moving slope": 2.2e-4,  # what a slope in the moving frame costs whatever its size
    "moving unknown": 2.1e-7,
    "moving output": 1.3e-6,
    "band operation": 3.3e-10,  # of the moving frame's factorisations
}


class BudgetExceeded(Exception):
    """The next step does not fit. The argument names the limit, for the user."""


@dataclass
class Ledger:
    """The work that one case has done so far. All parts of its budget share one ledger."""

    counts: Counter[str] = field(default_factory=Counter)
    work: float = 0.0  # the counts, in seconds of the reference core
    is_late: bool = False  # whether the clock has stopped anything


class Budget:
    """The work, time and memory that a case may use. It raises when one of them runs out.

    `poll` is called several times a second, and may raise to interrupt. Without it nothing does.
    """

    def __init__(self, limits: SolverLimits, poll: Callable[[], None] = lambda: None) -> None:
        self.limits, self.ledger, self.let_interrupt = limits, Ledger(), poll
        self.reserve = 0.0  # the share that is kept for later work
        self._start(min(limits.max_work, limits.max_time), limits.max_time)

    def _start(self, work: float, seconds: float) -> None:
        self.work_allowed, self._seconds_allowed = work, seconds
        self._work_before, self._began = self.ledger.work, time.monotonic()

    def part(self, share: float, tolerance: float) -> "Budget":
        """Make a budget for one task, which may use this share of what is left."""
        part = copy.copy(self)
        part.limits = replace(self.limits, tolerance=tolerance)
        work_left = self.work_allowed - self.work_spent
        seconds_left = self._seconds_allowed - (time.monotonic() - self._began)
        part._start(share * work_left, share * seconds_left)
        return part

    @property
    def work_spent(self) -> float:
        return self.ledger.work - self._work_before

    def affords(self, work: float) -> bool:
        """Tell whether so many more seconds of the reference core fit."""
        return self.work_spent + work <= (1 - self.reserve) * self.work_allowed

    def spend(self, kind: str, count: float = 1) -> None:
        """Count work of one of the kinds in `PRICES`, or raise if it does not fit."""
        work = PRICES[kind] * count
        if not self.affords(work):
            raise BudgetExceeded(MAX_TIME)
        self.ledger.work += work
        self.ledger.counts[kind] += count  # type: ignore[assignment]
        self.poll()

    def require(self, memory: float) -> None:
        """Raise unless so many bytes fit."""
        if memory > self.limits.max_memory:
            raise BudgetExceeded(MAX_MEMORY)

    def poll(self) -> None:
        """Let the caller interrupt, and raise if the time is up."""
        self.let_interrupt()
        if time.monotonic() - self._began > (1 - self.reserve) * self._seconds_allowed:
            self.ledger.is_late = True
            raise BudgetExceeded(MAX_TIME)
