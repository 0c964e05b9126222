"""What the transient routes share: passes, and a particle's equations at one degree.

A `Pass` is one solution of the whole protocol. A `System` holds the matrices of `operators` in
the forms that the integrators need, and `Levels` supplies systems of rising degree to the routes
that keep one degree for a while.

The routes record only the unknowns up to degree 4, called the low ones or `lows`, since the
moments need no others. Only the last state is kept whole.
"""

import bisect
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.moments import BROWNIAN, DECAYED, HYDRODYNAMIC, tensor_sizes
from hpcsim.model.study import Case
from hpcsim.spectral.frames import LabFrame
from hpcsim.spectral.operators import STRESS_DEGREE, Operators
from hpcsim.spectral.refinement import Budget, BudgetExceeded
from hpcsim.spectral.transient import Problem, expected_degree, seconds_at, unit_gradients
from hpcsim.spectral.transient.end_state import PlainState, StretchedState

# The limit that a warning names when rounding has stopped a route.
PRECISION = "the precision of the arithmetic"
# Smaller matrices are quicker in full than through the calls that sparse ones take.
_MOST_DENSE_ENTRIES = 20_000
_BYTES_PER_ENTRY = 300  # with all that is held while the matrices are built


class Unresolved(Exception):
    """The density has grown too sharp for the degree."""


class TooSharp(Exception):
    """The density of a symmetry axis is better followed by the next route."""


@dataclass(frozen=True, eq=False)
class Pass:
    """The moments from one solution of the whole protocol, and what limits their accuracy."""

    moments: Array  # (time, 24)
    degree: int  # the highest that it used
    # A relative error that the next pass may share, so that their difference would not show it.
    floor: float
    end: PlainState | StretchedState
    # The error over the change from the pass before, at worst.
    margin: float = 1.0
    # As `floor`, but as a share of the curve's peak, for an error that outlasts the alignment.
    floor_of_peak: float = 0.0


def time_tolerance(tolerance: float, number: int) -> float:
    """Return the tolerance of the time steps in the pass of that number, counted from 0."""
    return max(min(tolerance, 1e-3) / 5 ** (number + 1), 1e-13)


def slowest_decay(case: Case) -> float:
    """Estimate the slowest rate at which diffusion undoes an alignment."""
    return 6 / (case.peclet * float(case.body.resistance.max()))


@lru_cache(maxsize=1024)
def _moment_maps(body: Body, lab: LabFrame) -> Array:
    """Build the maps from the low unknowns to the moments at Pe = 1.

    The shape is (1 + strain, low, 24): the map at rest, and what each unit strain adds to it.
    """
    operators = Operators(body, lab, STRESS_DEGREE)
    strains = unit_gradients(lab)[np.greater_equal(lab.present, 3)]
    maps = np.array([operators.moment_map(each, 1.0).T for each in (np.zeros((3, 3)), *strains)])
    maps[1:, :, HYDRODYNAMIC.stop :] = 0
    # Components that the symmetry forbids hold only rounding errors, and need not be stored.
    largest = abs(maps).max(axis=(0, 1))
    return maps * (largest > 1e-13 * tensor_sizes(largest).repeat(6))


def moments_from(case: Case, problem: Problem, lows: Array) -> Array:
    """Compute the moments (time, 24) from the low unknowns at the problem's times."""
    return moments_in(case, problem.lab, problem.amounts, lows)


def moments_in(case: Case, lab: LabFrame, amounts: Array, lows: Array) -> Array:
    """Compute the moments (time, 24) from the low unknowns and the gradient's `amounts`."""
    maps = _moment_maps(case.body, lab)
    lows = lows * (abs(lows) > DECAYED)  # what is left is not followed, and would never converge
    # The unit gradients are in order, with the spins first.
    terms = np.empty((len(lows), *maps.shape[:2]))
    terms[:, 0] = lows
    spins = len(lab.present) + 1 - len(maps)
    terms[:, 1:] = amounts[:, spins:, None] * lows[:, None]
    moments = terms.reshape(len(lows), -1) @ maps.reshape(-1, maps.shape[-1])
    moments[:, BROWNIAN] /= case.peclet
    return moments


def factorise(matrix: sparse.sparray) -> SuperLU:
    """Find the sparse LU factors of a matrix of the equations.

    The pattern is symmetric and diffusion keeps the diagonal strong, so few rows are swapped.
    """
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 1e-3, options=options)


def steady_state(matrix: sparse.csr_array) -> Array:
    """Solve matrix @ x = 0, with x[0] = 1 in place of the first equation."""
    return np.append(1, factorise(matrix[1:, 1:]).solve(-matrix[1:, [0]].toarray().ravel()))


class System:
    """One particle's equations dx/dt = (flow + diffusion) x, at one degree.

    The unknowns are those of `Operators`. While `most_tail` is finite, `watch` raises
    `Unresolved` if the last degrees hold more than that share of the state.
    """

    def __init__(self, case: Case, lab: LabFrame, degree: int, budget: Budget) -> None:
        self.degree, self.budget, self.case = degree, budget, case
        self.slowest_decay = slowest_decay(case)
        self.operators = Operators(case.body, lab, degree, budget.poll)
        self.size, self.lab = self.operators.size, lab
        self._is_spheroid = self.operators.frame.is_spheroid
        self.entries = self.size * (5 if self._is_spheroid else 20) * max(len(lab.present), 1)
        budget.require(memory=_BYTES_PER_ENTRY * self.entries)
        budget.spend("system entry", self.entries)
        layout = self.operators.layout
        self.degrees, self.low = layout.lattice[0], layout.size(STRESS_DEGREE)
        # An error in a high degree reaches the moments only in part.
        self.weights = np.minimum(STRESS_DEGREE / np.maximum(self.degrees, 1), 1) ** 2
        self.weights[0] = 0
        # The very last degrees of a triaxial particle are damped, and tell nothing.
        last = degree if self._is_spheroid else int(0.92 * degree) // 2 * 2
        self.tail = slice(layout.size(last - 2), None)
        self.most_tail, self.number = np.inf, 0  # set for each pass, which `number` counts

    def norm(self, states: Array) -> Array:
        """Measure how far states (..., size) are from isotropy."""
        return abs(states * self.weights).max(axis=-1)

    def adopt(self, state: Array, source: "System") -> Array:
        """Cut or pad the state of another system to this degree."""
        return state if source is self else self.operators.resized(state, source.operators)

    def watch(self, tail: Array, norm: float) -> None:
        """Raise `Unresolved` if the last degrees are too large for the cut-off to be harmless.

        `tail` is the part `self.tail` of some states, whose size is `norm`.
        """
        if abs(tail).max() > self.most_tail * norm:
            raise Unresolved

    def degree_needed(self, state: Array, most_tail: float) -> int:
        """Find the lowest degree from which all unknowns are below `most_tail` of the norm."""
        return int(self.degrees[abs(state) >= most_tail * self.norm(state)].max(initial=0)) + 2

    def absorption(self, gradients: Array) -> float:
        """Return the strongest damping of the last degrees that these gradients call for."""
        if self._is_spheroid:
            return 0.0
        return max(map(self.operators.absorption, gradients))

    def matrix(self, gradient: Array) -> sparse.csr_array:
        """Build the whole matrix in a constant gradient: flow, diffusion and damping."""
        absorption = self.operators.absorption(gradient)
        return self.operators.matrix(gradient, 1 / self.case.peclet, absorption)

    @cached_property
    def fill(self) -> float:
        """An estimate of the entries in SuperLU's factors, which it cannot tell in advance."""
        return self.entries * (self.size / 10) ** (0.25 if self.lab.symmetry.any_turn_z else 0.4)

    @property
    def factor_memory(self) -> float:
        """An estimate of the bytes that a factorisation needs."""
        return _BYTES_PER_ENTRY * self.entries + 20 * self.fill

    def pay_for_factors(self) -> None:
        """Raise unless a factorisation fits the budget, since SuperLU cannot be interrupted."""
        self.budget.require(memory=self.factor_memory)
        self.budget.spend("factorisation", self.fill**2 / self.size)

    def steady_state(self, gradient: Array) -> Array:
        self.pay_for_factors()
        return steady_state(self.matrix(gradient))

    @cached_property
    def _flows(self) -> sparse.csr_array | Array:
        """The matrices of the unit gradients, side by side."""
        flows = [self.operators.flow(unit) for unit in unit_gradients(self.lab)]
        for flow in flows:
            # Turning a unit gradient there and back leaves traces of the others.
            flow.data[abs(flow.data) < 1e-14 * abs(flow.data).max(initial=0)] = 0
            flow.eliminate_zeros()
        stack = sparse.hstack(flows, format="csr")
        return stack.toarray() if np.prod(stack.shape) <= _MOST_DENSE_ENTRIES else stack

    def flow(self, amounts: Array, states: Array) -> Array:
        """Apply the flow to states (size, k), each with its own `LabFrame.amounts` (unit, k)."""
        return self._flows @ (amounts[:, None] * states).reshape(-1, amounts.shape[1])

    @cached_property
    def _modes(self) -> tuple[Array, sparse.csr_array | None, sparse.csr_array | None]:
        """The decay rates of diffusion's modes, and the maps to and from those modes.

        The maps are None for a spheroid, whose unknowns are the modes.
        """
        diffusion, layout = self.operators.diffusion, self.operators.layout
        if self._is_spheroid:
            return -diffusion.diagonal() / self.case.peclet, None, None
        rates, blocks = [], []
        for end, rows, width in zip(
            layout.ends, layout.lab.counts, layout.body.counts, strict=True
        ):
            if rows * width:
                last = slice(end - width, end)
                values, vectors = np.linalg.eigh(diffusion[last, last].toarray())
                rates.append(np.tile(-values / self.case.peclet, rows))
                blocks.append(sparse.kron(sparse.eye_array(rows), vectors))
        modes = sparse.block_diag(blocks, format="csr")
        return np.concatenate(rates), sparse.csr_array(modes.T), modes

    @property
    def decay_rates(self) -> Array:
        """The rate at which each of diffusion's modes decays."""
        return self._modes[0]

    @cached_property
    def absorber(self) -> Array:
        """The rates that a unit of `Operators.absorption` adds to the `decay_rates`."""
        return -self.operators.matrix(np.zeros((3, 3)), 0.0, 1.0).diagonal()

    def damp(self, states: Array, factors: Array) -> Array:
        """Multiply each of diffusion's modes in states (size, ...) by its factor."""
        _, to_modes, from_modes = self._modes
        if to_modes is None or from_modes is None:
            return factors * states
        return from_modes @ (factors * (to_modes @ states))

    def rest(self, state: Array, times: Array) -> tuple[Array, Array]:
        """Let a state decay without flow, in closed form.

        Returns the low unknowns (time, low) at these times, and the whole state at the last.
        """
        rates, to_modes, from_modes = self._modes
        low = slice(self.low)
        decay = np.exp(-np.outer(rates[low], times))
        if to_modes is None or from_modes is None:
            lows = decay * state[low, None]
        else:
            lows = from_modes[low, low] @ (decay * (to_modes @ state)[low, None])
        return lows.T, self.damp(state, np.exp(-rates * times[-1]))


# A degree's place in this list is its level.
_DEGREES = [6, 8, 10, 12, 14, *(2 * round(8 * 1.2**level) for level in range(45))]


def level_for(degree: float) -> int:
    """Return the lowest level that has at least this degree."""
    return bisect.bisect_left(_DEGREES, degree)


class Levels:
    """The systems of one particle and problem at rising degrees, built as they are needed."""

    def __init__(self, case: Case, problem: Problem, budget: Budget, most_unknowns: float) -> None:
        self._most_unknowns = most_unknowns
        self._case, self._problem, self._budget = case, problem, budget
        self._tolerance = budget.limits.tolerance
        # A moment feels the cut-off by way of the degrees between, there and back.
        self.most_tail = min(self._tolerance, 1e-3) ** 0.5
        self._systems: dict[int, System] = {}

    def system(self, level: int, number: int) -> System:
        """Return the system at a level, set up for the pass of that number.

        Only the first pass watches for a density that is too sharp, and only while a higher
        degree would leave time for a second, so that a hard case still gets a rough answer.
        """
        if level + 1 >= len(_DEGREES):
            raise BudgetExceeded(f"degree {_DEGREES[-2]}, the highest")
        case, problem, budget = self._case, self._problem, self._budget
        if level not in self._systems:
            self._systems[level] = System(case, problem.lab, _DEGREES[level], budget)
        system = self._systems[level]
        most_unknowns = 2 * self._most_unknowns if number else self._most_unknowns
        if system.size > most_unknowns:
            raise TooSharp
        system.number = number
        system.most_tail = self.most_tail if self._has_room(level) and not number else np.inf
        return system

    def _has_room(self, level: int) -> bool:
        """Tell whether the budget would allow for the level above this one."""
        seconds = seconds_at(self._case, self._problem, _DEGREES[level + 1])
        return seconds < self._budget.work_allowed

    def guess(self, gradient: Array, duration: float) -> int:
        """Choose a level to start from, for a flow that lasts so long."""
        rate = float(np.linalg.norm(gradient + gradient.T)) / 2**0.5
        digits = 0.6 + 0.4 * math.log(min(self._tolerance, 1e-2)) / math.log(1e-5)
        degree = digits * expected_degree(self._case, rate, rate * min(duration, 1e100))
        level = min(level_for(degree), len(_DEGREES) - 2)
        while level and not self._has_room(level - 1):
            level -= 1
        return level

    def time_tolerance(self, system: System) -> float:
        """Return the tolerance of the time steps in this system.

        It tightens with the degree, as the stress of a sharply aligned particle is a small
        difference of its unknowns.
        """
        sharpness = 1 + (system.degree / 20) ** 2
        return max(time_tolerance(self._tolerance, system.number) / sharpness, 1e-13)

    def result(self, lows: Array, end: PlainState, level: int, number: int) -> Pass:
        """Make a `Pass` from the low unknowns at all times."""
        moments = moments_from(self._case, self._problem, lows)
        return Pass(moments, _DEGREES[level], time_tolerance(self._tolerance, number), end)
