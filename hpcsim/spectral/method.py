"""The solver as a method: the answer to a case, and forecasts of its time and its size.

`answer` sends each particle to a closed form, to the steady solver or to the transient one. The
forecasts need only the card, and import no scipy.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from hpcsim.model.beam import layers_of
from hpcsim.model.caveat import Caveat
from hpcsim.model.grid import Grid
from hpcsim.model.moments import MOMENT_COUNT, Answer, Parts
from hpcsim.model.quadrature import with_startup_times
from hpcsim.model.study import MAX_RECORDED_TIMES, Bins, Case, Component, SolverLimits, Study, Times
from hpcsim.spectral import samples
from hpcsim.spectral.closed_forms import after_stop, is_decay, solve_linear
from hpcsim.spectral.frames import BodyFrame
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.steady import expected_degree, solve_steady, steady_seconds, strength
from hpcsim.spectral.transient import Problem, curve_seconds, problem_of

_LINEAR_SECONDS = 2e-4
NO_TRAJECTORIES = Caveat(
    "solver has no trajectories",
    "trajectories: the solver follows no single particles, so they need the walkers.",
)
NO_ANGLES = Caveat(
    "solver starts from no angles",
    "initial: the solver starts from isotropy or from 'initial: steady', so a curve from given "
    "angles needs the walkers.",
)

CUT_SHORT = Caveat(
    "cut short by the clock",
    "The clock reached solver.max_time before the solver had done the work that the card allows, "
    "so a quicker or less busy machine may give other numbers. Raise solver.max_time.",
)


def _omissions(study: Study, case: Case) -> tuple[Caveat, ...]:
    """Return a warning for each thing that the card asks for and the solver cannot give."""
    omissions = []
    if isinstance(study.initial, tuple) and (study.startup or case.history is not None):
        omissions.append(NO_ANGLES)
    if study.trajectories:
        omissions.append(NO_TRAJECTORIES)
    return tuple(omissions)


def obstacle(study: Study, case: Case) -> str | None:
    """Why the solver cannot serve, as an error message that starts with the key; or None.

    If the solver itself was asked for, it gives what it can, and warns of the rest.
    """
    if case.is_linear:
        return None
    if math.isinf(case.peclet):
        return "peclet: the solver needs noise, and so a finite value. For inf, use the walkers."
    omissions = _omissions(study, case)
    if study.method == "solver":
        return str(NO_ANGLES) if case.protocol and NO_ANGLES in omissions else None
    return str(omissions[0]) if omissions else None


def estimated_seconds(study: Study, case: Case) -> float:
    """Estimate the time that `answer` takes on one core. It is infinite if it would give up."""
    if obstacle(study, case):
        return math.inf
    problem = problem_of(study, case)
    if case.cell:
        layers = layers_of(case, study.solver.tolerance)
        seconds = sum(estimated_seconds(study, each) for _, each in layers)
    elif case.sample is None:
        seconds = _seconds(study, problem, case, study.solver)
    else:
        tasks = samples.plan(case, study.solver, problem is not None)
        seconds = sum(_seconds(study, problem, task.component.case, task.limits) for task in tasks)
    return seconds if seconds <= study.solver.max_time or case.is_linear else math.inf


def _seconds(study: Study, problem: Problem | None, case: Case, limits: SolverLimits) -> float:
    """Estimate the time that one particle takes."""
    if case.is_linear:
        return _LINEAR_SECONDS
    if is_decay(study, case):
        return steady_seconds(replace(case, protocol=None), limits, None)
    steady = 0.0 if case.protocol else steady_seconds(case, limits, study.grid(case))
    return steady + (curve_seconds(case, problem) if problem else 0.0)


def needs_kernel(study: Study, case: Case) -> bool:
    """Tell whether `answer` is likely to call the compiled integrator."""
    if case.is_linear or is_decay(study, case) or not (case.protocol or study.startup):
        return False
    return case.sample is not None or case.body.symmetry_axis is not None


def answer(study: Study, case: Case, poll: Callable[[], None] = lambda: None) -> Parts:
    """Solve a case. `poll` is called several times a second, and may raise to interrupt."""
    if needs_kernel(study, case):
        from hpcsim.spectral.transient import axis

        axis.kernel()  # before the clock of solver.max_time starts
    return answer_within(Budget(study.solver, poll), study, case)


def answer_within(budget: Budget, study: Study, case: Case) -> Parts:
    """Solve a case, and count the work in the budget."""
    solve = partial(_solve_uniform, study)
    parts = samples.solve_slit(case, budget, solve) if case.cell else solve(case, budget)
    if budget.ledger.is_late:
        return [
            (component, replace(found, warnings=(*found.warnings, CUT_SHORT)))
            for component, found in parts
        ]
    return parts


def _solve_uniform(study: Study, case: Case, budget: Budget) -> Parts:
    """Solve for a particle or a sample, in a flow that is the same everywhere."""
    problem = problem_of(study, case)
    solve = partial(_solve, study, problem)
    if case.sample is None:
        return [(Component(case), solve(case, budget))]
    return samples.solve_sample(case, budget, problem is not None, solve)


def is_cut_short(parts: Parts) -> bool:
    """Tell whether the clock, and not the card, has ended some of the work on an answer."""
    return any(each.kind == CUT_SHORT.kind for _, found in parts for each in found.warnings)


def _solve(study: Study, problem: Problem | None, case: Case, budget: Budget) -> Answer:
    """Solve for one particle."""
    if case.is_linear:
        budget.let_interrupt()
        return solve_linear(study, case)
    if problem is not None and is_decay(study, case):
        found = solve_steady(replace(case, protocol=None), budget)
        found = after_stop(found, case, problem.times)
        return replace(found, warnings=found.warnings + _omissions(study, case))
    found = Answer("solver", None)
    if case.protocol is None:
        found = solve_steady(case, budget, study.grid(case), study.keeps_orientations)
    if problem is not None:
        from hpcsim.spectral.transient.routes import add_curve

        found = add_curve(found, study, case, problem, budget)
    return replace(found, warnings=found.warnings + _omissions(study, case))


# `python -m benchmarks.sizes` prints the true sizes over those that these constants give.
# Bytes in the file and in memory, for a case's keys and fields, and for each of its particles.
_CASE_FILE, _CASE_MEMORY = 1000, 24_000
_PARTICLE_FILE, _PARTICLE_MEMORY = 2500, 5000
# A decay keeps all its moments, and the deviations that a steady state has of each.
_DECAY_DEVIATIONS = 9
# Arrays of all the moments at all times that are alive while one particle's curve is solved for.
_WORKING_CURVES = 10
# A symmetry axis is stretched, so its harmonics reach about this degree at any rate. Those of other
# bodies seldom get beyond the second within the solver's limits.
_STRETCHED_DEGREE, _HIGHEST_LIKELY_DEGREE = 28, 130


@dataclass(frozen=True)
class Size:
    """The bytes that the answers to some cases take, in the result file and in memory."""

    file: float = 0.0
    memory: float = 0.0  # until the run ends
    working: float = 0.0  # more memory, for as long as the largest case is being solved
    densities: float = 0.0  # one for each case, which a result in Python holds besides

    def __add__(self, other: "Size") -> "Size":
        return Size(
            self.file + other.file,
            self.memory + other.memory,
            max(self.working, other.working),
            self.densities + other.densities,
        )


def size_of(study: Study, cases: Iterable[Case]) -> Size:
    """Estimate the size of the answers to these cases, without solving or allocating any."""
    return sum((_size(study, case) for case in cases), Size())


def _size(study: Study, case: Case) -> Size:
    times = _recorded_times(study, case)
    particles = _particles(case, study.solver, in_time=times > 0)
    density = 0
    if study.distribution:
        density = 8 * _cells(case.lam, study.distribution)
    harmonics = _harmonics_bytes(case, study.solver) if study.keeps_orientations else 0
    in_file, in_memory = _bytes_per_time(study, case) if times else (0, 0)
    # A file has the times once for each particle. In memory the particles share them.
    file = _PARTICLE_FILE + density + harmonics + times * (8 + in_file)
    memory = _PARTICLE_MEMORY + density + harmonics + times * in_memory
    return Size(
        file=_CASE_FILE + particles * file,
        memory=_CASE_MEMORY + particles * memory + 8 * times,
        working=8 * MOMENT_COUNT * times * (_WORKING_CURVES + particles),
        densities=density,
    )


def _harmonics_bytes(case: Case, limits: SolverLimits) -> int:
    """Estimate the bytes of the series that holds one particle's distribution of orientations."""
    if case.is_linear:
        return 0
    frame = BodyFrame(case.body)
    digits = max(1, math.log(limits.tolerance) / math.log(SolverLimits.tolerance))
    if frame.is_spheroid:
        degrees, top_order = np.arange(0, _STRETCHED_DEGREE * digits + 1, 2), 0
    else:
        # Beyond degree 8, the distribution needs about twice as many degrees as the moments do.
        expected = (2 * expected_degree(case) - 8) * math.sqrt(digits)
        top = math.ceil(min(expected, _HIGHEST_LIKELY_DEGREE))
        degrees, top_order = np.arange(top + 1), frame.max_order(top, strength(case))
    columns = np.minimum(degrees, top_order) // 2 + 1
    # Each coefficient is complex, and comes with its change since the level before.
    return 32 * int((2 * degrees + 1) @ columns)


def _recorded_times(study: Study, case: Case) -> int:
    """Count the times of the case's curve. A steady state alone has none."""
    if case.protocol is not None:
        return len(case.protocol.output_times(case.times.every))
    if not study.startup or isinstance(study.initial, tuple) or case.is_linear:
        return 0
    times = case.times if case.times.until and case.times.every else with_startup_times(case).times
    assert times.until and times.every
    # Any more are refused with a message of their own.
    return 1 + math.floor(min(times.until / times.every, MAX_RECORDED_TIMES))


def _bytes_per_time(study: Study, case: Case) -> tuple[int, int]:
    """Return the bytes of one particle's curve at each time, in the file and in memory."""
    if case.is_linear:
        return 8 * MOMENT_COUNT, 8 * MOMENT_COUNT
    if is_decay(study, case):
        whole = 8 * MOMENT_COUNT * (1 + _DECAY_DEVIATIONS)
        return whole, whole
    # A `PackedCurve` keeps the stress and one or two axes, less what the flow's symmetry forbids.
    gradients = case.protocol.extremes if case.protocol else case.flow.gradient[None]
    present = gradients.any(axis=0)
    sheared_planes = int(np.triu(present | present.T, 1).sum())
    components = 3 + sheared_planes if sheared_planes < 2 else 6
    tensors = 3 if case.body.symmetry_axis is None else 2
    # Each value comes with its change, which is in single precision only in memory.
    return 16 * tensors * components, 12 * tensors * components


def _particles(case: Case, limits: SolverLimits, in_time: bool) -> int:
    """Estimate how many particles the case is solved for."""
    if case.cell:
        layers = layers_of(case, limits.tolerance)
        return len(layers) * _particles(layers[0][1], limits, in_time)
    if case.sample is None:
        return 1
    # Their number changes slowly with the rate, so cases within a factor of two share one count.
    peclet = 2.0 ** math.frexp(case.peclet)[1] if case.peclet else 0.0
    like = replace(case, peclet=peclet, protocol=None, times=Times(), rate=None, path=None)
    return _planned_particles(like, limits, in_time and not case.is_linear)


@lru_cache(maxsize=256)
def _planned_particles(case: Case, limits: SolverLimits, in_time: bool) -> int:
    return len(samples.plan(case, limits, in_time))


@lru_cache(maxsize=256)
def _cells(lam: float, bins: Bins) -> int:
    """Count the cells of a distribution's grid."""
    return math.prod(Grid.for_shape(lam, bins.phi, bins.cos_theta, bins.psi).shape)
