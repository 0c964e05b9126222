"""How large the solver's answers will be, from the card alone.

`python -m benchmarks.sizes` prints the true sizes over these.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hpcsim.model.components import with_startup_times
from hpcsim.model.grid import Grid
from hpcsim.model.moments import MOMENT_COUNT
from hpcsim.model.study import MAX_RECORDED_TIMES, Bins, Case, SolverLimits, Study, Times
from hpcsim.spectral import samples
from hpcsim.spectral.decay import is_decay

# Bytes in the file and in memory, for a case's keys and fields, and for each of its particles.
_CASE_FILE, _CASE_MEMORY = 1000, 24_000
_PARTICLE_FILE, _PARTICLE_MEMORY = 2500, 5000
# A decay keeps all its moments, and the deviations that a steady state has of each.
_DECAY_DEVIATIONS = 9
# Arrays of all the moments at all times that are alive while one particle's curve is solved for.
_WORKING_CURVES = 10


@dataclass(frozen=True)
class Size:
    """Bytes that the answers to some cases take."""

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
    """The size of the answers to these cases, without solving or allocating any of them."""
    return sum((_size(study, case) for case in cases), Size())


def _size(study: Study, case: Case) -> Size:
    times = _recorded_times(study, case)
    particles = _particles(case, study.solver, in_time=times > 0)
    density = 0
    if study.distribution and case.protocol is None:
        density = 8 * _cells(case.lam, study.distribution)
    in_file, in_memory = _bytes_per_time(study, case) if times else (0, 0)
    # A file has the times once for each particle. In memory the particles share them.
    file = _PARTICLE_FILE + density + times * (8 + in_file)
    memory = _PARTICLE_MEMORY + density + times * in_memory
    return Size(
        file=_CASE_FILE + particles * file,
        memory=_CASE_MEMORY + particles * memory + 8 * times,
        working=8 * MOMENT_COUNT * times * (_WORKING_CURVES + particles),
        densities=density,
    )


def _recorded_times(study: Study, case: Case) -> int:
    if case.protocol is not None:
        return len(case.protocol.output_times(case.times.every))
    if not study.startup or isinstance(study.initial, tuple) or case.is_linear:
        return 0
    times = case.times if case.times.until and case.times.every else with_startup_times(case).times
    assert times.until and times.every
    # Any more are refused with a message of their own.
    return 1 + math.floor(min(times.until / times.every, MAX_RECORDED_TIMES))


def _bytes_per_time(study: Study, case: Case) -> tuple[int, int]:
    """What one particle's curve takes at each time, in the file and in memory."""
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
    return math.prod(Grid.for_shape(lam, bins.phi, bins.cos_theta, bins.psi).shape)
