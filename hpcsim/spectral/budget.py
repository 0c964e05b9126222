"""The work, time and memory that the solver may spend on a case.

A result should not depend on how busy the machine is. So the solver counts its operations, prices
them in seconds of a reference core, and decides by that count when to give up. The clock is only
a last resort, and a result that it has cut short says so.
"""

import copy
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from hpcsim.model.study import SolverLimits

MAX_TIME, MAX_MEMORY = "solver.max_time", "solver.max_memory"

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
    """What one case has spent so far, which all parts of its budget share."""

    counts: Counter[str] = field(default_factory=Counter)
    work: float = 0.0  # the counts, in seconds of the reference core
    is_late: bool = False  # whether the clock has stopped anything


class Budget:
    """Stops the solver when a case has used its work, its time or its memory.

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
        """A budget for one task, which may use this share of what is left."""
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
        """Whether so many more seconds of the reference core fit."""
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
