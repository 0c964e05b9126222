"""The routes for any body, with scipy's sparse matrices: through a history, or round a cycle.

`Stages` follows steps, a table or a start-up. It crosses each interval in one of three ways.

- At rest, diffusion's modes decay in closed form.
- In a long constant flow, x(t) = exp(tA) x(0) comes from a Krylov basis of (1 − γA)⁻¹.
- Otherwise it takes Euler's steps, implicit in diffusion, and extrapolates them to zero length:

      x(t + h) = (1 − h diffusion)⁻¹ (1 + h flow(t + h)) x(t).

`cycle_passes` finds the cycle into which an oscillation settles, by shooting. The map Φ over one
period is linear, so GMRES solves Φ x = x without waiting for the transient to die away.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from hpcsim.model import Array
from hpcsim.model.study import Case
from hpcsim.spectral.refinement import Budget, BudgetExceeded
from hpcsim.spectral.transient import Problem
from hpcsim.spectral.transient.axis import follow_wave
from hpcsim.spectral.transient.end_state import PlainState
from hpcsim.spectral.transient.system import (
    PRECISION,
    Levels,
    Pass,
    System,
    Unresolved,
    factorise,
    level_for,
)

_ROWS_IN_A_STAGE = 64
_FEW_ROWS = 8  # fewer are not worth a polynomial
# In a shorter step, rounding cannot tell the modes of the exponential apart.
_BRIEF = 1e-3


def _prefers_exponential(system: System, strain: float, stops: int) -> bool:
    """Tell whether the matrix exponential would cross a constant flow quicker than steps.

    A factorisation and its use take about as long as 2 √n steps, with n unknowns.
    """
    steps = stops + strain * (2 + system.degree / 6)
    fits = system.factor_memory <= system.budget.limits.max_memory
    return fits and steps > 2 * system.size**0.5


class Stages:
    """The route through a history, in stages that each have their own degree.

    A stage is a step, or a few rows of a table. The first pass finds the degree at which each
    stage's density is resolved. Each later pass raises all of them, so that the difference
    between two passes shows the error of the first.
    """

    def __init__(self, case: Case, problem: Problem, budget: Budget, most_unknowns: float) -> None:
        self._levels, self._problem = Levels(case, problem, budget, most_unknowns), problem
        self._ends, self._gradients = problem.intervals
        self._amounts = self._problem.lab.amounts(self._gradients)
        self._is_constant = problem.is_constant
        self._outputs = np.searchsorted(self._problem.times, self._ends, side="right")
        count = len(self._ends)
        is_first = self._is_constant | np.roll(self._is_constant, 1)
        is_first[::_ROWS_IN_A_STAGE] = True
        firsts = [*np.flatnonzero(is_first).tolist(), count]
        self._stages = [range(*pair) for pair in itertools.pairwise(firsts)]
        self._steppers: dict[int, _Stepper] = {}

    def passes(self) -> Iterator[Pass]:
        """Yield ever finer solutions of the whole history."""
        plan: list[int] = []
        for number in itertools.count():
            self._steppers.clear()
            lows, end = self._pass(plan, number)
            yield self._levels.result(lows, end, max(plan) + number, number)

    def _pass(self, plan: list[int], number: int) -> tuple[Array, PlainState]:
        """Find the low unknowns at all times, and the last state.

        The first pass fills `plan` with the levels.
        """
        before = self._levels.system(0, number)
        state, lows = before.operators.isotropic(), []
        # None stands for the time before the protocol.
        for index, stage in enumerate([None, *self._stages]):
            if not number:
                plan.append(self._first_level(stage, before, state, plan))
            while True:
                system = self._levels.system(plan[index] + number, number)
                start = system.adopt(state, before)
                try:
                    if stage is None:
                        found, state = self._begin(system)
                    else:
                        found, state = self._follow(stage, system, start)
                    break
                except Unresolved:
                    plan[index] += 1
            lows += found
            before = system
        return np.concatenate(lows), PlainState(before.operators, state)

    def _first_level(
        self, stage: range | None, system: System, state: Array, plan: list[int]
    ) -> int:
        """Choose the level at which to try a stage, from its flow and the state before it."""
        if stage is None:
            flow = self._problem.start
            return 0 if flow is None else self._levels.guess(flow.gradient, np.inf)
        level = min(level_for(system.degree_needed(state, self._levels.most_tail / 2)), plan[-1])
        if not self._is_constant[stage[0]]:
            return max(level, plan[-1] - 1)
        duration = float(np.ptp(self._ends[stage[0]]))
        return max(level, self._levels.guess(self._gradients[stage[0], 0], duration))

    def _begin(self, system: System) -> tuple[list[Array], Array]:
        """Return the low unknowns and the whole state at t = 0: isotropy or a steady state."""
        flow, state = self._problem.start, system.operators.isotropic()
        if flow is not None:
            state = system.steady_state(flow.gradient)
            system.watch(state[system.tail], float(system.norm(state)))
        return [state[None, : system.low]], state

    def _follow(self, stage: range, system: System, state: Array) -> tuple[list[Array], Array]:
        """Cross a stage, and return the low unknowns at its outputs and the state at its end."""
        tolerance, lows, waiting = self._levels.time_tolerance(system), [], [stage]
        while waiting:
            rows = waiting.pop()
            (first, _), (_, last) = self._outputs[rows[0]], self._outputs[rows[-1]]
            if len(rows) == 1:
                found, state = self._cross(rows[0], system, state, tolerance)
                if last > first:
                    lows.append(found[: last - first])
            elif last > first:
                # Split the rows at the first that has an output. `waiting` is a stack.
                row = int(np.searchsorted(self._outputs[rows.start : rows.stop, 1], first, "right"))
                waiting += filter(None, [rows[row + 1 :], rows[row : row + 1], rows[:row]])
            elif len(rows) < _FEW_ROWS:
                waiting += [range(row, row + 1) for row in reversed(rows)]
            elif (leapt := self._leap(rows, system, state, tolerance)) is not None:
                state = leapt
            else:
                waiting += rows[len(rows) // 2 :], rows[: len(rows) // 2]
        return lows, state

    def _stepper(self, system: System, tolerance: float) -> "_Stepper":
        if system.degree not in self._steppers:
            self._steppers[system.degree] = _Stepper(system, tolerance)
        return self._steppers[system.degree]

    def _leap(self, rows: range, system: System, state: Array, tolerance: float) -> Array | None:
        """Cross rows without an output under one polynomial flow; None if that is too rough."""
        part = slice(rows.start, rows.stop)
        flow = _Smoothed(self._ends[part], self._amounts[part])
        rate = 4 * (abs(self._amounts[part]).max() + system.slowest_decay)
        if flow.effect(rate) > tolerance * system.norm(state) * min(rate * flow.duration, 1):
            return None
        absorption = system.absorption(self._gradients[part, 0][:: len(rows) // 2])
        return self._stepper(system, tolerance).advance(state, 0, flow.duration, flow, absorption)

    def _cross(
        self, row: int, system: System, state: Array, tolerance: float
    ) -> tuple[Array, Array]:
        """Cross one row, by the cheapest of the three ways.

        Returns the low unknowns at the row's output times and at its end, and the state there.
        """
        (start, end), gradients = self._ends[row].tolist(), self._gradients[row]
        times = (self._problem.times[slice(*self._outputs[row])] - start).tolist()
        if not times or times[-1] != end - start:
            times.append(end - start)
        if self._is_constant[row]:
            if not gradients.any():
                return system.rest(state, np.array(times))
            strain = float(np.linalg.norm(gradients[0])) * times[-1]
            is_brief = strain + system.slowest_decay * times[-1] < _BRIEF
            if not is_brief and _prefers_exponential(system, strain, len(times)):
                return _Exponential(system, gradients[0], tolerance).advance(state, np.array(times))
        first, last = self._amounts[row, :, :, None, None]
        stepper, slope = self._stepper(system, tolerance), (last - first) / times[-1]
        absorption, lows = system.absorption(gradients), np.empty((len(times), system.low))
        for index, span in enumerate(itertools.pairwise([0.0, *times])):
            state = stepper.advance(state, *span, lambda time: first + slope * time, absorption)
            lows[index] = state[: system.low]
        return lows, state


# The sizes at which a Krylov basis is compared with the last, at so many times.
_KRYLOV_SIZES = 6, 20, 29, 37, 46, 57, 70
_PROBE_TIMES = 40
_TIMES_AT_ONCE = 4096


class _Projection:
    """The solution within a Krylov basis, from a start along its first vector."""

    def __init__(self, hessenberg: Array, shift: float) -> None:
        values, vectors = np.linalg.eig(hessenberg)
        self._rates = (1 - 1 / values.astype(complex)) / shift
        self._modes = vectors * np.linalg.solve(vectors, np.eye(len(values))[0])

    def at(self, times: Array) -> Array:
        """Return the solution as coefficients of the basis, with shape (time, basis vector)."""
        return (np.exp(np.outer(times, self._rates)) @ self._modes.T).real


class _Exponential:
    """The solution exp(tA) x in a constant flow, at many times from one factorisation.

    Arnoldi's method on (1 − γA)⁻¹ finds the few dozen directions in which the state moves,
    however stiff A is. scipy's `expm_multiply` takes a number of products in proportion to t‖A‖
    instead.
    """

    def __init__(self, system: System, gradient: Array, tolerance: float) -> None:
        self._system, self._tolerance = system, tolerance
        self._matrix = system.matrix(gradient)
        self._rate = float(np.linalg.norm(gradient)) + system.slowest_decay
        self._drive = float(np.linalg.norm(self._matrix[:, [0]].data))

    def _shift_by(self, shift: float) -> None:
        """Factorise 1 − γA, with γ = `shift`."""
        system = self._system
        system.pay_for_factors()
        self._shift = shift
        self._factors = factorise(sparse.eye_array(system.size) - shift * self._matrix)

    def advance(self, state: Array, times: Array) -> tuple[Array, Array]:
        """Return the low unknowns (time, low) at rising positive times, and the last state."""
        system, now, done = self._system, 0.0, 0
        lows = np.empty((len(times), system.low))
        self._shift_by(min(times[-1] / 10, 1 / self._rate))
        while done < len(times):
            ahead = times[done:] - now
            reach, basis, motion = self._project(state, ahead[0], ahead[-1])
            if not reach:
                if self._shift * self._rate < 1e-5 and self._shift < 1e-3 * ahead[-1]:
                    raise BudgetExceeded(PRECISION)
                self._shift_by(self._shift / 4)
                continue
            ahead = ahead[ahead <= reach]
            for start in range(0, len(ahead), _TIMES_AT_ONCE):
                found = motion.at(ahead[start : start + _TIMES_AT_ONCE]) @ basis[:, : system.low]
                lows[done : done + len(found)] = found / found[:, :1]
                done += len(found)
            state = motion.at(np.array([reach]))[0] @ basis
            state, now = state / state[0], now + reach
            if reach > 40 * self._shift and times[-1] - now > 2 * reach:
                self._shift_by(reach / 8)
        return lows, state

    def _project(self, state: Array, first: float, last: float) -> tuple[float, Array, _Projection]:
        """Build a Krylov basis from a state, until it is accurate from `first` to `last`.

        Returns the time up to which it is accurate, which may be less than `last`; the basis,
        with the shape (direction, size); and the solution within it.
        """
        system = self._system
        # In these units the flow is nearly antisymmetric, and a weak alignment keeps its digits.
        scales = np.sqrt(2 * system.degrees + 1.0)
        scales[0] = max(system.norm(state), self._drive * min(last, 1 / self._rate)) or 1.0
        probes = np.unique([*np.geomspace(min(first, self._shift / 4), last, _PROBE_TIMES), first])
        directions = np.empty((_KRYLOV_SIZES[-1] + 1, system.size))
        hessenberg = np.zeros((_KRYLOV_SIZES[-1] + 1, _KRYLOV_SIZES[-1]))
        length = np.linalg.norm(scales * state)
        directions[0], earlier = scales * state / length, np.zeros((len(probes), 0))
        for count in range(1, _KRYLOV_SIZES[-1] + 1):
            system.budget.spend("direction")
            system.budget.spend("factor entry", system.fill)
            known, column = directions[:count], hessenberg[:, count - 1]
            vector = scales * self._factors.solve(known[-1] / scales)
            # A second round of Gram–Schmidt removes what rounding left in the first.
            for _ in range(2):
                overlaps = known @ vector
                vector -= overlaps @ known
                column[:count] += overlaps
            column[count] = np.sqrt(vector @ vector)
            is_whole = count == system.size or column[count] < 1e-14
            if is_whole or count in _KRYLOV_SIZES:
                basis = known * (length / scales)
                motion = _Projection(hessenberg[:count, :count], self._shift)
                found = motion.at(probes)
                change = found.copy()
                change[:, : earlier.shape[1]] -= earlier
                earlier, norms = found, system.norm(found @ basis)
                is_right = is_whole | (system.norm(change @ basis) <= self._tolerance * norms)
                if is_right[probes >= first].all():
                    break
            directions[count] = vector / column[count]
        is_right &= np.cumsum(~is_right & (probes >= first)) == 0
        if is_right.any():
            system.watch(found[is_right] @ basis[:, system.tail], norms[is_right].max())
        return probes[is_right].max(initial=0), basis, motion


_LEAST_ORDER, _MOST_ORDER = 3, 8
# The products with the matrix in a step of each order, and as many as its other work takes.
_COSTS = [order * (order + 1) / 2 + 3 for order in range(_MOST_ORDER + 2)]


def _extrapolation_weights(counts: range, length: int) -> Array:
    """Return the weights that extrapolate results of so many equal substeps to zero length."""
    weights = np.zeros(length)
    for count in counts:
        weights[count - 1] = math.prod(count / (count - n) for n in counts if n != count)
    return weights


@cache
def _scheme(order: int) -> tuple[Array, Array, Array]:
    """Build the extrapolation scheme of an order, for a step of unit length.

    Returns the substeps' lengths; their ends [substep, count]; and three rows of weights, for
    the result, its error, and the error of the order below.
    """
    best, lower = (_extrapolation_weights(range(1, last + 1), order) for last in (order, order - 1))
    rivals = (_extrapolation_weights(range(2, last + 1), order) for last in (order, order - 1))
    errors = [result - rival for result, rival in zip((best, lower), rivals, strict=True)]
    counts = np.arange(1, order + 1)
    return 1 / counts, np.minimum(counts[:, None] / counts, 1), np.array([best, *errors])


class _Stepper:
    """An adaptive integrator that extrapolates Euler's steps, implicit in diffusion.

    Diffusion is what makes the equations stiff, and it is diagonal in its own modes, so no step
    needs a factorisation. A step needs nothing from those before it either, so a table's kinks
    cost no restart. scipy's stiff integrators would factorise at every row, and its others are
    not stable in slow flow.

    The order and the length of step are kept from one call to the next.
    """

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
        """Step from `start` to `end`, and return the state there.

        `amounts` gives a smooth flow, with the shape (unit, i, j), at times of the shape (i, j).
        """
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
            if error <= 1:
                self._length *= costs[order + 1] / costs[order]


_POLYNOMIAL_DEGREE = 6
_NODES, _WEIGHTS = legendre.leggauss(4)  # exact for a straight line times the polynomial
_SHARES = (_NODES + 1) / 2
_POWERS = np.arange(_POLYNOMIAL_DEGREE + 1)
# From Legendre's polynomials to powers.
_TO_POWERS = np.transpose(
    [
        np.pad(legendre.leg2poly([0] * n + [1]), (0, _POLYNOMIAL_DEGREE - n))
        for n in range(_POLYNOMIAL_DEGREE + 1)
    ]
)


class _Smoothed:
    """One polynomial in place of many rows of a table, so that a step need not stop at each.

    It is the least-squares fit to `values` (row, 2, unit) that are linear between `ends` (row, 2).
    """

    def __init__(self, ends: Array, values: Array) -> None:
        self.duration = float(ends[-1, 1] - ends[0, 0])
        lengths = ends[:, 1:] - ends[:, :1]
        times = (ends[:, :1] - ends[0, 0] + lengths * _SHARES).ravel()
        weights = (lengths * _WEIGHTS / 2).ravel()
        exact = values[:, :1] + _SHARES[:, None] * (values[:, 1:] - values[:, :1])
        exact = exact.reshape(len(times), -1)
        basis = self._powers(times) @ _TO_POWERS
        series = (basis * weights[:, None] * (2 * _POWERS + 1) / self.duration).T @ exact
        self._coefficients = _TO_POWERS @ series
        steps = weights[:, None] * (basis @ series - exact)
        strays = np.cumsum(steps, axis=0) - steps / 2
        self._drift = float(abs(np.cumsum(weights[:, None] * strays, axis=0)).max())
        self._area = float(abs(strays.T @ steps).max())

    def effect(self, rate: float) -> float:
        """Estimate the error that the polynomial leaves in a state that changes at `rate`.

        The strain that is left out returns to zero, and so does its integral. What remains is
        the change of the state meanwhile, and the area of the loop, as flows do not commute.
        """
        return self._drift * rate * min(rate * self.duration, 2) + self._area

    def _powers(self, times: Array) -> Array:
        return (2 * times[..., None] / self.duration - 1) ** _POWERS

    def __call__(self, times: Array) -> Array:
        """Evaluate the flow (unit, i, j) at times (i, j) since the first row began."""
        return (self._powers(times) @ self._coefficients).transpose(2, 0, 1)


_MOST_DIRECTIONS = 150  # of GMRES, in one correction of a cycle
_MOST_CORRECTIONS = 8
# The most by which one correction tries to lower the mismatch.
_GAIN = 1e-4


def cycle_passes(
    case: Case, problem: Problem, budget: Budget, most_unknowns: float
) -> Iterator[Pass]:
    """Yield an oscillation's settled cycle at rising degrees, each starting from the last."""
    levels, peak = Levels(case, problem, budget, most_unknowns), problem.protocol.gradient(0.0)
    level, number = levels.guess(peak, 1.0), 0
    system = levels.system(level, number)
    state = system.operators.isotropic()
    while True:
        before, system = system, levels.system(level, number)
        state = system.adopt(state, before)
        cycle = _Cycle(system, peak, levels.time_tolerance(system))
        try:
            state, lows, mismatch = cycle.settle(state, problem.times)
        except Unresolved:
            level += 1
            continue
        result = levels.result(lows, PlainState(system.operators, state), level, number)
        floor = max(result.floor, mismatch)
        yield replace(result, floor=floor, floor_of_peak=floor)
        level, number = level + 1, number + 1


class _Cycle:
    """The search, at one degree, for the state to which a period of an oscillation returns."""

    def __init__(self, system: System, peak: Array, tolerance: float) -> None:
        self._system, self._peak, self._tolerance = system, peak, tolerance
        # Without diffusion every state would return. With it, each of its modes loses about so
        # much in a period, and a mismatch over that is the distance from the settled cycle.
        self._losses = np.append(1, -np.expm1(-math.tau * system.decay_rates[1:]))
        # Damping the last degrees any faster would outweigh a weak diffusion.
        self._absorption = min(system.absorption(peak[None]), system.decay_rates.max())

    def _around(self, state: Array, times: Array, tolerance: float) -> tuple[Array, Array, float]:
        """Follow a state through one period.

        Returns the low unknowns at these times, the state's distance from the settled cycle, and
        the largest norm on the way.
        """
        system, tolerance = self._system, max(tolerance * self._losses.min(), 1e-14)
        if system.case.body.symmetry_axis is None:
            lows, last = self._stepped(state, times, tolerance)
        else:
            lows, last = follow_wave(system, self._peak, state, times, tolerance)
        norm = max(float(abs(lows * system.weights[: system.low]).max()), float(system.norm(last)))
        return lows, system.damp(last - state, 1 / self._losses), norm

    def _stepped(self, state: Array, times: Array, tolerance: float) -> tuple[Array, Array]:
        """Follow a triaxial body through a period. Return its low unknowns and its last state."""
        system, stepper = self._system, _Stepper(self._system, tolerance)
        peak, lows = system.lab.amounts(self._peak)[:, None, None], [state[: system.low]]
        for span in itertools.pairwise(times.tolist()):
            state = stepper.advance(state, *span, lambda t: peak * np.cos(t), self._absorption)
            lows.append(state[: system.low].copy())
        return np.array(lows), state

    def settle(self, state: Array, times: Array) -> tuple[Array, Array, float]:
        """Correct a state until a period returns it.

        Returns the state at t = 0, the low unknowns at `times`, and how far they may be from
        settled.
        """
        system, quarters = self._system, np.linspace(0, math.tau, 5)
        # The first period is rarely the last, so it need not stop at every time.
        lows, distance, norm = self._around(state, quarters, self._tolerance)
        mismatch = math.inf
        for _ in range(_MOST_CORRECTIONS):
            gain = self._tolerance * norm / (3 * float(system.norm(distance)) + 1e-300)
            state = state + self._correction(distance, max(gain, _GAIN))
            lows, distance, norm = self._around(state, times, self._tolerance)
            earlier, mismatch = mismatch, float(system.norm(distance)) / (norm or 1)
            if not self._tolerance < mismatch < earlier / 2:
                break
        return state, lows, mismatch

    def _correction(self, distance: Array, gain: float) -> Array:
        """Find the change of the first state that lowers its distance by the factor `gain`."""
        system, period = self._system, np.array([0, math.tau])
        if gain >= 1 or self._losses.min() > 1 - gain:
            return distance
        weights = system.weights[1:]

        def response(change: Array) -> Array:
            moved = self._around(np.append(0, change / weights), period, gain / 10)[1]
            return -weights * moved[1:]

        # GMRES's directions are not densities, so their last degrees need not be small.
        most_tail, system.most_tail = system.most_tail, np.inf
        operator = LinearOperator((len(weights),) * 2, response, dtype=float)
        change, _ = gmres(
            operator, weights * distance[1:], rtol=gain, restart=_MOST_DIRECTIONS, maxiter=1
        )
        system.most_tail = most_tail
        return np.append(0, change / weights)
