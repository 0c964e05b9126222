"""The compiled route, for a body with a symmetry axis in a flow that changes.

The equation and the schemes are in `kernel`, and this file is the Python around it.
`axis_passes` follows a history and `follow_wave` a period of an oscillation. Both drive the
kernel through an `Integrator`, with matrices from `axis_operators`. `AxisProgram` compiles the
kernel and checks it.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, ClassVar

import llvmlite.binding as llvm
import numpy as np
from scipy.linalg import expm

from hpcsim.compiled import native
from hpcsim.compiled.compilation import machine_code
from hpcsim.compiled.native import Kernel
from hpcsim.compiled.processor import host
from hpcsim.model import Array
from hpcsim.model.body import LAST
from hpcsim.model.shapes import ellipsoid
from hpcsim.model.study import Case
from hpcsim.spectral.basis import Integers
from hpcsim.spectral.frames import UNIT_GRADIENTS, LabFrame, amounts
from hpcsim.spectral.operators import Operators
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.transient import Problem, amounts_in, kernel_data, unit_gradients
from hpcsim.spectral.transient.end_state import PlainState
from hpcsim.spectral.transient.kernel_data import (
    AMOUNTS,
    MOST_TERMS,
    STACK,
    TABLEAU,
    VECTORS,
    WIDTH,
    Arrays,
)
from hpcsim.spectral.transient.system import Pass, System, TooSharp, Unresolved, moments_from

# Operators are built up to this degree, and then for half as much again as often as is needed.
_FIRST_DEGREE = 24
_DEGREE_PER_PASS = 1.07
# At a degree that is far too low, the last block can be this small by accident.
_LOOSEST_CUT_OFF = 4e-3


def drift_amounts(case: Case, lab: LabFrame, gradients: Array) -> Array:
    """Resolve the drift W + B E of these gradients into amounts of the unit gradients."""
    assert case.body.symmetry_axis is not None
    bretherton = case.body.bretherton[LAST[case.body.symmetry_axis]]
    return amounts_in(lab, gradients) * np.where(np.less(lab.present, 3), 1, bretherton)


@cache
def _watched(number: int, degree: int) -> Integers:
    """Choose, for each possible last block, the block that must be small in this pass.

    Each pass adds degrees to those that resolve the density, so that its change shows their
    error.
    """
    tops = np.arange(degree // 2 + 1)
    return np.minimum(tops - number, np.round(tops / _DEGREE_PER_PASS**number)).clip(1).astype(int)


def axis_passes(
    case: Case, problem: Problem, budget: Budget, most_unknowns: float
) -> Iterator[Pass]:
    """Yield ever finer solutions of a history, from the compiled integrator.

    Raises `TooSharp` if the first needs more than `most_unknowns`, or a later one far more.
    """
    (ends, gradients), lab = problem.intervals, problem.lab
    if problem.start is not None:
        ends = np.concatenate([[[0, 0]], ends])
        gradients = np.concatenate([[[problem.start.gradient] * 2], gradients])
    intervals = interval_table(lab, ends, drift_amounts(case, lab, gradients))
    tolerance = budget.limits.tolerance
    # The steps leave a tenth of their tolerance or less. A tight one gets a further margin.
    first_tolerance = tolerance * min(1e3 * tolerance, 1) ** (1 / 3)
    for number in itertools.count():
        floor = max(first_tolerance / 5**number, 1e-13)
        integrator = Integrator(
            kernel(),
            intervals,
            problem.times,
            diffusivity=case.body.diffusivity(case.peclet)[1],
            tolerance=floor,
            cut_off_tolerance=min(tolerance, _LOOSEST_CUT_OFF) / 10**number,
            slenderness=case.body.aspect_ratio**2 / 2,
            lowest=2 + number,
        )
        follow(integrator, lab, number, budget, most_unknowns * 2**number)
        degree = 2 * int(integrator.run["highest"])
        last = Operators(case.body, lab, 2 * int(integrator.run["top"]))
        end = PlainState(last, integrator.state[: last.size])
        yield Pass(moments_from(case, problem, integrator.lows), degree, floor, end)


def follow(
    integrator: "Integrator", lab: LabFrame, number: int, budget: Budget, most_unknowns: float
) -> None:
    """Run an integrator to the end, with larger operators whenever it needs a higher degree."""
    degree, state = _FIRST_DEGREE + 2 * max(number - 10, 0), np.ones(1)
    while True:
        operators = axis_operators(lab, degree)
        budget.require(memory=8 * operators.work_size)
        integrator.use(operators, _watched(number, degree), state)
        status = integrator.advance(budget.spend)
        if status == kernel_data.FINISHED:
            return
        state = integrator.state
        if status == kernel_data.OVERFLOWED or len(state) > most_unknowns:
            raise TooSharp
        degree = degree * 3 // 4 * 2


def follow_wave(
    system: System, peak: Array, state: Array, times: Array, tolerance: float
) -> tuple[Array, Array]:
    """Follow a state through one period of the gradient `peak` × cos t.

    Returns the low unknowns at `times`, and the last state. The degree is the system's
    throughout, so that the result is linear in the state.
    """
    case, lab, top = system.case, system.lab, system.degree // 2
    amounts = drift_amounts(case, lab, np.array([[peak, peak]]))
    integrator = Integrator(
        kernel(),
        interval_table(lab, np.array([[0, math.tau]]), amounts),
        times,
        is_wave=True,
        diffusivity=case.body.diffusivity(case.peclet)[1],
        tolerance=tolerance,
        cut_off_tolerance=system.most_tail**2,
        slenderness=case.body.aspect_ratio**2 / 2,
        lowest=top,
    )
    integrator.use(axis_operators(lab, system.degree), _watched(0, system.degree), state)
    status = integrator.advance(system.budget.spend)
    if status != kernel_data.FINISHED:
        raise Unresolved if status == kernel_data.UNRESOLVED else TooSharp
    return integrator.lows, integrator.state


# The squared angular speed that a unit of each unit gradient can give an axis.
_SPEEDS = np.array([1, 1, 1, 1, 1, 1, 1, 2.25])
# After a kink, an implicit step starts with at most so many radians. A far longer one would damp
# a tumbling motion without noticing.
_FIRST_TURN = 10


def interval_table(lab: LabFrame, ends: Array, amounts: Array) -> Array:
    """Build `Arrays.intervals` from the ends (interval, 2) and the drift there.

    `amounts` has the shape (interval, 2, unit).
    """
    present, count = list(lab.present), len(lab.present)
    table = np.empty((len(ends), AMOUNTS + 2 * count))
    table[:, kernel_data.START], table[:, kernel_data.END] = ends.T
    squares, is_spin = amounts**2 * _SPEEDS[present], np.less(present, 3)
    speeds = np.sqrt(squares @ is_spin) + np.sqrt(squares @ ~is_spin)
    table[:, kernel_data.SPEED] = speed = np.maximum(*speeds.T)
    is_smooth = np.append(False, (amounts[1:, 0] == amounts[:-1, 1]).all(axis=1))
    table[:, kernel_data.FIRST_STEP] = np.where(is_smooth, _FIRST_TURN / (speed + 1e-300), 0)
    durations = ends[:, 1:] - ends[:, :1]
    durations = np.where(durations == 0, 1, durations)  # a steady start has no length
    table[:, AMOUNTS : AMOUNTS + count] = amounts[:, 0]
    table[:, AMOUNTS + count :] = (amounts[:, 1] - amounts[:, 0]) / durations
    return table


class Integrator:
    """One pass of the kernel through the `intervals`, with the memory that it works in.

    `run` holds the settings and the progress, as in `kernel_data.RUN`.
    """

    def __init__(self, kernel: Kernel, intervals: Array, times: Array, **settings: float) -> None:
        self._kernel, self._intervals = kernel, intervals
        self._times = np.ascontiguousarray(times, float)
        self._record = np.zeros(1, kernel_data.RUN)
        self.run = run = self._record[0]
        run["interval_count"], run["time_count"] = len(intervals), len(times)
        run["unit_count"] = (intervals.shape[1] - AMOUNTS) // 2
        for name, value in settings.items():
            run[name] = value
        run["top"] = run["lowest"]
        self._outputs: Array | None = None

    def use(self, operators: "_AxisOperators", watched: Integers, state: Array) -> None:
        """Go on with these operators from a state as in `Operators`, which may be shorter."""
        self._operators = operators
        low = operators.starts[3]  # blocks 0 to 2 hold the degrees up to 4
        self.run["stride"], self.run["limit"] = operators.stride, len(operators.sizes) - 1
        self._work = _aligned_zeros(operators.work_size)
        self._work[operators.places[: len(state)]] = state
        if self._outputs is None:
            self._outputs = np.zeros((len(self._times), low))
        own = {
            "watched": watched,
            "tableau": TABLEAU,
            "intervals": self._intervals,
            "times": self._times,
            "outputs": self._outputs,
            "work": self._work,
            "forcing": np.zeros((MOST_TERMS + 1) * 8),
            "series": _aligned_zeros(MOST_TERMS * low),
        }
        self._kept = own  # the kernel has only their addresses
        addresses = {name: array.ctypes.data for name, array in own.items()}
        self._addresses = np.array(Arrays(**addresses, **operators.addresses), np.uintp)

    def advance(self, spend: Callable[[str], None]) -> int:
        """Run until the end, or until the operators' degree is too low. Returns the status.

        The kernel pauses after a fixed amount of work, which is counted with `Budget.spend`.
        """
        spend("kernel start")
        while True:
            self._kernel([self._addresses, self._record])
            if self.run["status"] != kernel_data.PAUSED:
                return int(self.run["status"])
            spend("kernel pause")

    @property
    def state(self) -> Array:
        """The present unknowns, in the order of `Operators`."""
        return self._work[self._operators.places]

    @property
    def lows(self) -> Array:
        """The unknowns up to degree 4, at each of the times."""
        assert self._outputs is not None
        return self._outputs[:, self._operators.places[: self._operators.sizes[:3].sum()]]


# Any body with an axis has the same matrices, but for the factor B on the strain.
_ROD = ellipsoid(3, 1)
_TERMS_PER_RADIUS = 2.0  # of an explicit step, per unit of its length × the spectral radius


def _aligned_zeros(count: int) -> Array:
    """Allocate zeros so that no vector of them straddles two lines of the cache."""
    room = np.zeros(count + WIDTH)
    return room[-room.ctypes.data // 8 % WIDTH :][:count]


class _AxisOperators:
    """The matrices of the unit gradients up to an even degree, in the kernel's form.

    The arrays have the names of `kernel_data.Arrays`. Besides those, `places` says where each
    unknown of `Operators` lies in a vector of the kernel.
    """

    def __init__(self, lab: LabFrame, degree: int) -> None:
        operators = Operators(_ROD, lab, degree)
        degrees, orders, _ = operators.layout.lattice
        blocks = degrees // 2
        self.sizes = np.bincount(blocks)
        widths = -(-self.sizes // WIDTH) * WIDTH
        self.starts = np.append(0, np.cumsum(widths))
        # With the sines and the cosines each in rising order, the matrices are a few diagonals.
        is_sine = (np.diff(orders, append=0) < 0) & (np.diff(blocks, append=0) == 0)
        rank = np.argsort(np.lexsort([orders, is_sine, blocks]))
        self.places = rank + (self.starts[:-1] - np.cumsum(self.sizes) + self.sizes)[blocks]
        # An entry may read a little past the end. An odd count keeps vectors apart in the cache.
        self.stride = ((int(self.starts[-1]) // 8 + 2) | 1) * 8
        # `factorise` borrows the room of one block more.
        self.inverses = VECTORS * self.stride + np.append(0, np.cumsum(widths**2))
        self.work_size = int(self.inverses[-1] + widths[-1] ** 2)
        self._gather_entries(operators, blocks)
        self._count_operations(widths // WIDTH, len(lab.present))
        shared = (name for name in Arrays._fields if hasattr(self, name))
        self.addresses = {name: getattr(self, name).ctypes.data for name in shared}

    def _gather_entries(self, operators: Operators, blocks: Integers) -> None:
        """Cut the matrices into pieces of diagonals, each as long as one vector."""
        lab, bretherton = operators.lab, _ROD.bretherton[LAST[2]]
        keys, lanes, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        shape = self.starts[-1] // WIDTH * 3, 8, self.stride + WIDTH
        for unit, gradient in enumerate(unit_gradients(lab)):
            entries = operators.flow(gradient).tocoo()
            # Turning a unit gradient there and back leaves traces of the others.
            kept = abs(entries.data) > 1e-14 * abs(entries.data).max(initial=0)
            rows, columns = entries.row[kept], entries.col[kept]
            vector, lane = np.divmod(self.places[rows], WIDTH)
            group = 3 * vector + blocks[columns] - blocks[rows] + 1
            first = self.places[columns] - lane + WIDTH
            keys.append(np.ravel_multi_index((group, unit, first), shape))
            lanes.append(lane)
            values.append(entries.data[kept] / (1 if lab.present[unit] < 3 else bretherton))
        found, entry = np.unique(np.concatenate(keys), return_inverse=True)
        groups, units, firsts = np.unravel_index(found, shape)
        self.units, self.columns = np.ascontiguousarray(units), firsts - WIDTH
        self.sources = (STACK + units) * self.stride + self.columns
        self.bounds = np.searchsorted(groups, np.arange(shape[0] + 1))
        self.values = _aligned_zeros(WIDTH * len(found))
        self.values[WIDTH * entry + np.concatenate(lanes)] = np.concatenate(values)

    def _count_operations(self, vectors: Integers, units: int) -> None:
        """Find `break_even` from the operations on vectors that each kind of step takes."""
        length, entries = np.cumsum(vectors), self.bounds[3 * self.starts[1:] // WIDTH]
        term = entries + (2 * units + 4) * length
        inverses = np.cumsum(self.sizes * vectors)
        stage = term + entries + 2 * inverses + 12 * length
        factors = np.cumsum(self.sizes**2 * vectors) + 16 * inverses
        self.break_even = (8 * stage + factors) / (_TERMS_PER_RADIUS * term)


@lru_cache(maxsize=24)
def axis_operators(lab: LabFrame, degree: int) -> _AxisOperators:
    """Return the kernel's matrices for a frame and a degree, which all particles share."""
    return _AxisOperators(lab, degree)


class _Optimised:
    """A stand-in for a `cfunc` that numba has not optimised, which optimises it once."""

    def __init__(self, function: Any) -> None:
        self._function, self.native_name = function, function.native_name

    def inspect_llvm(self) -> str:
        module = llvm.parse_assembly(self._function.inspect_llvm())
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        # The loops are short, and are over vectors already.
        options.loop_vectorization = options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(host().machine(), options)
        builder.getModulePassManager().run(module, builder)
        return str(module)


@dataclass(frozen=True)
class AxisProgram:
    """The kernel as a `compiled.Program`: how to build it, and how to check the result."""

    sources: ClassVar[tuple[str, ...]] = (
        "spectral/transient/axis.py",  # for the options of the optimiser
        "spectral/transient/kernel.py",
        "spectral/transient/kernel_data.py",
    )

    def build(self) -> Any:
        # numba would optimise a function again within each of its callers, for twice the time.
        # This process only compiles, so the setting reaches nothing else.
        os.environ["NUMBA_OPT"] = "0"
        from hpcsim.spectral.transient.kernel import build

        return _Optimised(build())

    def discrepancy(self, code: bytes) -> float:
        return _trial_discrepancy(Kernel(code))


_loaded: list[Kernel] = []


def provide(code: bytes) -> None:
    """Take machine code that another rank has compiled."""
    _loaded[:] = [native.load(code)]


def kernel() -> Kernel:
    """Return the compiled integrator, and load or compile it on first use."""
    if not _loaded:
        provide(machine_code(AxisProgram(), host()))
    return _loaded[0]


_TRIAL_GRADIENT = np.array([[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]])
_TRIAL_TOP, _TRIAL_TOLERANCE = 4, 1e-9


def _trial_discrepancy(kernel: Kernel) -> float:
    """Check a new kernel against scipy's matrix exponential, and return error over allowance.

    The loader enters the kernel by a convention that is internal to numba, so another version
    could make it return wrong numbers without any error. The trial is a start-up long enough for
    both kinds of step.
    """
    body, lab = ellipsoid(5, 1), LabFrame(np.eye(3), tuple(range(len(UNIT_GRADIENTS))))
    operators, times = Operators(body, lab, 2 * _TRIAL_TOP), np.array([0.1, 1, 10, 100])
    drift = np.broadcast_to(amounts(body.drift(_TRIAL_GRADIENT, 2)), (1, 2, len(lab.present)))
    integrator = Integrator(
        kernel,
        interval_table(lab, np.array([[0, times[-1]]]), drift),
        times,
        diffusivity=1 / body.resistance[1],
        tolerance=_TRIAL_TOLERANCE,
        cut_off_tolerance=np.inf,
        lowest=_TRIAL_TOP,
    )
    integrator.use(
        axis_operators(lab, 2 * _TRIAL_TOP), np.arange(_TRIAL_TOP + 1), operators.isotropic()
    )
    integrator.advance(lambda kind: None)
    found, matrix = integrator.lows, operators.matrix(_TRIAL_GRADIENT, 1.0).toarray()
    exact = [expm(time * matrix)[: found.shape[1], 0] for time in times]
    return float(abs(found - exact).max()) / (10 * _TRIAL_TOLERANCE)
