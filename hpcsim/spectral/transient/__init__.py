"""One particle in a flow that starts or changes: dx/dt = (flow(t) + diffusion / Pe) x.

A route solves the whole protocol in passes, each at higher degrees and with finer steps than the
last. The change between two passes is the error of the curve.

This file describes what is to be followed, as a `Problem`, and forecasts the degree and the
time. It imports no scipy. `python -m benchmarks transient_errors` prints the true times over its
forecasts.

- `routes` chooses among the routes, and refines their passes. Start there.
- `system` has what the routes share: a pass, and the equations at one degree.
- `end_state` turns the last state of a pass into the distribution of orientations.
- `axis` is the compiled route, for a body with a symmetry axis. `kernel` is its integrator, and
  `kernel_data` lays out the memory that the two share.
- `sparse` has the routes for any body, through a history or round a cycle.
- `moving_frame` is the route for a symmetry axis whose density is too sharp for the others.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.flow import REST, Flow
from hpcsim.model.protocol import History, Oscillation, Protocol
from hpcsim.model.quadrature import with_startup_times
from hpcsim.model.study import MAX_RECORDED_TIMES, Case, Study
from hpcsim.spectral.frames import UNIT_GRADIENTS, LabFrame

_ALL_UNITS = tuple(range(len(UNIT_GRADIENTS)))
_CYCLIC_AXES = [np.roll(np.eye(3), turn, axis=0).tobytes() for turn in range(3)]
# Beyond this strain the flow is taken to be nearly steady, and the steps to be long.
_SETTLING_STRAIN = 100
_MOVING_DEGREE = 100  # from which the moving frame takes over, and the time no longer grows


@dataclass(frozen=True, eq=False)
class Problem:
    """A flow to follow in time, with the state to start from and the times to report.

    It holds nothing of the particle, so all the particles of a sample share it.
    """

    protocol: Protocol
    every: float | None
    start: Flow | None  # whose steady state is the first, or None for isotropy
    repeats: ClassVar[int] = 1  # about how often a pass goes through the protocol

    @cached_property
    def times(self) -> Array:
        """The times of the answer, from 0."""
        return self.protocol.output_times(self.every)

    @cached_property
    def lab(self) -> LabFrame:
        """The cheapest lab axes that serve the whole protocol and its start."""
        gradients = np.concatenate([self.protocol.extremes, [(self.start or REST).gradient]])
        # The search for the best axes takes as long as a path, and a plane table needs none.
        if not self.is_constant.all():
            for axes in _CYCLIC_AXES:
                found = amounts_in(_shared_frame(axes, _ALL_UNITS), gradients)
                present = np.flatnonzero(found.any(axis=0)).tolist()
                # Spin about z and strain in xy, with or without normal strains.
                if {2, 5} <= set(present) <= {2, 5, 6, 7}:
                    return _shared_frame(axes, tuple(present))
        moving = gradients[gradients.any(axis=(1, 2))]
        if (moving == moving[:1]).all():
            best = LabFrame.for_flow(Flow.from_gradient(moving[0]) if len(moving) else REST)
        else:
            best = LabFrame.for_gradients(moving)
        return _shared_frame(best.axes.tobytes(), best.present)

    @cached_property
    def intervals(self) -> tuple[Array, Array]:
        """The spans in which a history is linear in time.

        They are given by their ends (interval, 2), and the gradients there (interval, 2, 3, 3).
        """
        history = self.protocol
        assert isinstance(history, History)
        gradients = history.gradients
        changes = (gradients[1:] != gradients[:-1]).any(axis=(1, 2))
        knots = np.flatnonzero(np.concatenate([[True], changes[1:] | changes[:-1], [True]]))
        pairs = np.column_stack([knots[:-1], knots[1:]])
        pairs = pairs[np.diff(history.times[knots]) > 0]
        return history.times[pairs], gradients[pairs]

    @cached_property
    def is_constant(self) -> NDArray[np.bool_]:
        """Whether the flow is constant, for each of the `intervals`."""
        gradients = self.intervals[1]
        return (gradients[:, 0] == gradients[:, 1]).all(axis=(1, 2))

    @cached_property
    def amounts(self) -> Array:
        """The amounts of the unit gradients (time, unit), at the `times`."""
        return amounts_in(self.lab, self.protocol.gradient(self.times))


@dataclass(frozen=True, eq=False)
class CycleProblem(Problem):
    """An oscillation, whose answer is the cycle into which it settles. It has no `intervals`."""

    protocol: Oscillation
    repeats: ClassVar[int] = 10  # the periods that the search for that cycle takes

    @cached_property
    def lab(self) -> LabFrame:
        return LabFrame.for_flow(self.protocol.flow)


@lru_cache(maxsize=64)
def _shared_frame(axes: bytes, present: tuple[int, ...]) -> LabFrame:
    """Return one frame object for all paths with these axes, so that they share operators."""
    return LabFrame(np.frombuffer(axes).reshape(3, 3), present)


def unit_gradients(lab: LabFrame) -> Array:
    """Return the unit gradients that are present in a frame, in the user's axes."""
    return lab.axes @ UNIT_GRADIENTS[list(lab.present)] @ lab.axes.T


@lru_cache(maxsize=64)
def _projection(lab: LabFrame) -> Array:
    """Build the matrix from a gradient's nine entries to its `LabFrame.amounts`."""
    return lab.amounts(np.eye(9).reshape(9, 3, 3))


def amounts_in(lab: LabFrame, gradients: Array) -> Array:
    """Compute `LabFrame.amounts` for many gradients (..., 3, 3), by a single product."""
    found = gradients.reshape(-1, 9) @ _projection(lab)
    return found.reshape(*gradients.shape[:-2], len(lab.present))


def problem_of(study: Study, case: Case) -> Problem | None:
    """Describe the curve that a case asks for.

    The result is None if only a steady state is asked for, or if only that can be found.
    """
    start = case.flow if study.initial == "steady" else None
    if isinstance(case.protocol, Oscillation):
        return CycleProblem(case.protocol, case.times.every, start)
    if case.protocol is not None:
        return Problem(case.protocol, case.times.every, start)
    if not study.startup or isinstance(study.initial, tuple):
        return None
    times = _startup_times(case)
    gradients = np.array([case.flow.gradient] * 2)
    return Problem(History(times[[0, -1]], gradients, outputs=times[1:-1]), times[1], start)


def _startup_times(case: Case) -> Array:
    """Return the evenly spaced times at which a start-up is recorded."""
    times = with_startup_times(case).times
    assert times.until and times.every
    count = max(math.floor(times.until / times.every * (1 + 1e-9)), 1)
    if count > MAX_RECORDED_TIMES:
        raise InputError(
            f"every: {case} would be recorded {count + 1:,} times, and the limit is "
            f"{MAX_RECORDED_TIMES:,}. Raise 'every' or lower 'until'."
        )
    return times.every * np.arange(count + 1.0)


def _rates(problem: Problem) -> tuple[float, float]:
    """Return the largest rate of the protocol, and roughly its whole strain."""
    sizes = abs(problem.protocol.extremes)
    return float(sizes.max()), float(sizes.sum()) / len(sizes) * problem.protocol.end


def seconds_at(case: Case, problem: Problem, degree: float) -> float:
    """Estimate the seconds for all passes, if the first has this degree."""
    rows, strain = len(problem.protocol.extremes), _rates(problem)[1]
    steps = rows + min(strain, _SETTLING_STRAIN) * degree / 6
    steps *= problem.repeats
    if case.body.symmetry_axis is None:
        return 0.02 + steps * (3e-4 + 2e-6 * degree**3)
    return 3e-3 + steps * 5e-8 * min(degree, _MOVING_DEGREE) ** 2


def expected_degree(case: Case, rate: float, strain: float) -> float:
    """Estimate the degree that resolves the density after a strain at this rate.

    In shear the density's peak narrows with the strain, until diffusion or the shape holds it.
    Extension calls for more, so as a first guess this errs on the low side.
    """
    body = case.body
    strength = rate * case.peclet * float(body.resistance.max() * abs(body.bretherton).max())
    return 3 + min(3.7 * strength**0.39, 3 * strain**1.5, 12 * body.aspect_ratio)


def highest_degree(case: Case, problem: Problem) -> float:
    """Estimate the highest degree that the protocol will need."""
    return expected_degree(case, *_rates(problem))


def curve_seconds(case: Case, problem: Problem) -> float:
    """Estimate the time that a curve takes on one core."""
    return seconds_at(case, problem, highest_degree(case, problem))
