"""A triaxial particle's steps: Euler's, implicit in diffusion, extrapolated to zero length.

Diffusion is what makes the equations stiff, and it is diagonal in its own modes, so no step needs a
factorisation. A step needs nothing from those before it either, so a table's kinks cost no restart.
scipy's stiff integrators would factorise at every row, and its others are not stable in slow flow.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from hpcsim.model import Array
from hpcsim.spectral.transient.system import System

_LEAST_ORDER, _MOST_ORDER = 3, 8
# The products with the matrix in a step of each order, and as many as its other work takes.
_COSTS = [order * (order + 1) / 2 + 3 for order in range(_MOST_ORDER + 2)]


def _weights(counts: range, length: int) -> Array:
    """The weights that extrapolate the results of so many equal substeps to a step of zero."""
    weights = np.zeros(length)
    for count in counts:
        weights[count - 1] = math.prod(count / (count - n) for n in counts if n != count)
    return weights


@cache
def _scheme(order: int) -> tuple[Array, Array, Array]:
    """The substeps' lengths; their ends [substep, count]; weights for the result and two errors.

    The errors are those of this order and of the one below.
    """
    best, lower = (_weights(range(1, last + 1), order) for last in (order, order - 1))
    rivals = (_weights(range(2, last + 1), order) for last in (order, order - 1))
    errors = [result - rival for result, rival in zip((best, lower), rivals, strict=True)]
    counts = np.arange(1, order + 1)
    return 1 / counts, np.minimum(counts[:, None] / counts, 1), np.array([best, *errors])


class Stepper:
    """Keeps its order and its length of step from one call to the next."""

    def __init__(self, system: System, tolerance: float) -> None:
        self._system, self._tolerance = system, tolerance
        # Where rows or outputs set the steps, only a higher order makes a later pass differ.
        self._least_order = min(_LEAST_ORDER + system.number, _MOST_ORDER - 2)
        self._order, self._length = self._least_order + 1, math.inf

    def advance(
        self,
        state: Array,
        start: float,
        end: float,
        amounts: Callable[[Array], Array],
        absorption: float,
    ) -> Array:
        """The state at `end`. `amounts` gives a smooth flow (unit, i, j) at times (i, j)."""
        system, remaining = self._system, end - start
        rates = system.decay_rates[:, None]
        if absorption:
            rates = rates + absorption * system.absorber[:, None]
        norm = system.norm(state)
        while remaining > 0:
            system.budget.spend("substep", self._order)
            system.budget.spend("product", system.entries * _COSTS[self._order])
            length = remaining / max(math.ceil(remaining / self._length - 0.01), 1)
            shares, ends, weights = _scheme(self._order)
            flows = amounts(end - remaining + length * ends) * (length * shares)
            factors = 1 / (1 + rates * (length * shares))
            states, finished = state[:, None], np.empty((self._order, system.size))
            for n in range(self._order):
                moved = states + system.flow(flows[:, n, n:], states)
                states = system.damp(moved, factors[:, n:])
                finished[n], states = states[:, 0], states[:, 1:]
            results = weights @ (finished - state)
            results[0] += state
            new_norm, *errors = system.norm(results).tolist()
            allowed = self._tolerance * max(norm, new_norm) + 1e-300
            if errors[0] <= allowed:
                state, norm, remaining = results[0], new_norm, remaining - length
                system.watch(state[system.tail], norm)
            self._adapt(length, end - start, errors[0] / allowed, errors[1] / allowed)
        return state

    def _adapt(self, length: float, interval: float, error: float, lower_error: float) -> None:
        """Take the order that goes furthest for its cost, in steps of at most the interval."""

        def longest(order: int, error: float) -> float:
            factor = 0.85 * (error + 1e-30) ** (-1 / order) if math.isfinite(error) else 0
            return length * min(max(factor, 0.1), 10)

        order, costs = self._order, _COSTS
        own, lower = longest(order, error), longest(order - 1, lower_error)
        gain = min(own, interval) / min(lower, interval) * costs[order - 1] / costs[order]
        self._length = own
        if gain < 0.95 and order > self._least_order:
            self._order, self._length = order - 1, min(lower, 2 * own)
        elif gain > 1.1 and own < interval and order < _MOST_ORDER:
            self._order += 1
            self._length *= costs[order + 1] / costs[order] if error <= 1 else 1
