"""What a run will cost on this machine.

Costs are stated for a Skylake Xeon at 2.0 GHz. Two short probes, of the multiply-add units and of
the interpreter, carry them over to this machine. `python -m benchmarks pricing` measures the
constants, and compares whole commands with their estimates. `python -m benchmarks many_ranks`
measures what more ranks add.
"""

import ctypes
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

from hpcsim.model.study import Study
from hpcsim.walkers.ensemble import Ensemble
from hpcsim.walkers.kernel.variant import NARROW

# Seconds of the two probes, on that machine.
VECTOR_PROBE, PYTHON_PROBE = 4.6e-4, 8.9e-4
# Seconds there: to start and end a job, for an ensemble, to seed a walker, and to write a byte.
# Each is the geometric mean of its own value and that carried over from a Zen 5.
START, PER_ENSEMBLE, PER_WALKER, PER_BYTE = 1.16, 0.0097, 3.2e-6, 4.7e-9
# Seconds that each doubling of the ranks adds to a checkpoint and to the rest of a job, and that
# rank 0 takes to plan for a rank. Most of this is waiting, so it is not carried over by the probes.
SAVE_PER_DOUBLING, JOB_PER_DOUBLING, PER_RANK = 0.058, 0.096, 5.6e-5
# Ranks work between checkpoints for about this many seconds at least, whatever the card asks.
_LEAST_SAVE_SPACING = 0.1

_PROBE_LANES, _PROBE_ROUNDS = 128, 200_000
_PROBE = """
declare <N x float> @llvm.fmuladd.vNf32(<N x float>, <N x float>, <N x float>)
define void @probe(ptr %at, i64 %rounds) {
entry:
  %start = load <N x float>, ptr %at, align 4
  br label %loop
loop:
  %round = phi i64 [1, %entry], [%following, %loop]
  %x = phi <N x float> [%start, %entry], [%y, %loop]
  %y = call <N x float> @llvm.fmuladd.vNf32(<N x float> %x, <N x float> %x, <N x float> %x)
  %following = add i64 %round, 1
  %done = icmp eq i64 %round, %rounds
  br i1 %done, label %end, label %loop
end:
  store <N x float> %y, ptr %at, align 4
  ret void
}
""".replace("N", str(_PROBE_LANES))


def _best_seconds(action: Callable[[], object]) -> float:
    times = []
    for _ in range(4):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


@cache
def probes() -> tuple[float, float]:
    """Seconds for a fixed number of multiply-adds, and for some lines of Python."""
    import llvmlite.binding as llvm

    from hpcsim.compiled.processor import host

    machine = host().machine()
    with llvm.create_mcjit_compiler(llvm.parse_assembly(_PROBE), machine) as engine:
        engine.finalize_object()
        prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
        probe, zeros = prototype(engine.get_function_address("probe")), bytes(4 * _PROBE_LANES)
        vector = _best_seconds(lambda: probe(ctypes.create_string_buffer(zeros), _PROBE_ROUNDS))
    return vector, _best_seconds(lambda: sum(len(str(n)) for n in range(5000)))


def kernel_seconds(nanoseconds: float) -> float:
    """Here, for work in the unit of `Plan.cost_per_sample`."""
    return 1e-9 * nanoseconds * probes()[0] / VECTOR_PROBE


def python_seconds(seconds: float) -> float:
    """On a shared core the interpreter's probe varies twofold, so the other one steadies it."""
    vector, python = probes()
    return seconds * math.sqrt(python / PYTHON_PROBE * vector / VECTOR_PROBE)


@dataclass(frozen=True)
class Cost:
    """Seconds of one core."""

    shared: float = 0.0  # that ranks divide among themselves
    longest: float = 0.0  # of the longest task that they cannot
    writing: float = 0.0  # that rank 0 takes to write the walkers once
    save_spacing: float = math.inf  # of work between checkpoints

    @classmethod
    def of_ensembles(
        cls, study: Study, ensembles: Iterable[Ensemble], share_left: float = 1.0
    ) -> "Cost":
        work, longest, others, size = 0.0, 0.0, 0.0, 0
        for ensemble in ensembles:
            each = (
                share_left
                * ensemble.plan.samples
                * ensemble.plan.cost_per_sample(study, ensemble.case)
            )
            # An ensemble with a curve has its own tiles, and a tile costs the same if not full.
            lanes = math.ceil(ensemble.realizations / NARROW) * NARROW
            work += each * (lanes if ensemble.has_curve else ensemble.realizations)
            longest = max(longest, NARROW * each)
            others += PER_ENSEMBLE + PER_WALKER * ensemble.realizations
            size += ensemble.bytes
        if not size:
            return cls()
        shared = kernel_seconds(work) + python_seconds(others)
        spacing = max(study.checkpoint_every, _LEAST_SAVE_SPACING)
        return cls(shared, kernel_seconds(longest), python_seconds(PER_BYTE * size), spacing)

    @classmethod
    def of_tasks(cls, seconds: list[float]) -> "Cost":
        return cls(python_seconds(sum(seconds)), python_seconds(max(seconds, default=0.0)))

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.shared + other.shared,
            max(self.longest, other.longest),
            self.writing + other.writing,
            min(self.save_spacing, other.save_spacing),
        )

    def work_seconds(self, ranks: int) -> float:
        return max(self.shared / ranks, self.longest)

    def checkpoint_seconds(self, ranks: int) -> float:
        """The time of one checkpoint that rank 0 writes alone."""
        return self.writing + SAVE_PER_DOUBLING * math.log2(ranks)

    def wall_seconds(self, ranks: int) -> float:
        """The time of the whole job, with a core for each rank."""
        work = self.work_seconds(ranks)
        checkpoints = 1 + work // self.save_spacing
        coordination = JOB_PER_DOUBLING * math.log2(ranks) + PER_RANK * (ranks - 1)
        saving = checkpoints * self.checkpoint_seconds(ranks)
        return python_seconds(START) + work + saving + coordination

    @property
    def useful_ranks(self) -> int:
        return max(1, math.ceil(self.shared / self.longest * (1 - 1e-9))) if self.longest else 1


def spoken(seconds: float) -> str:
    for unit, length in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds > 2 * length:
            return f"{float(f'{seconds / length:.3g}'):g} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s"
