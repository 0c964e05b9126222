"""What a run will cost on this machine.

Costs are stated for a Skylake Xeon at 2.0 GHz. Two short probes, of the multiply-add units and of
the interpreter, carry them over to this machine. `python -m benchmarks pricing` measures the
constants, and compares whole commands with their estimates. `python -m benchmarks many_ranks`
measures what more ranks add.

Refuses a run that would be killed for the memory that it needs, or would fill its disk.

What `check` and the log say before the work: its cost, a job that suits it, and warnings.
"""

import contextlib
import ctypes
import logging
import math
import os
import shutil
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from hpcsim import errors
from hpcsim.driver import launcher
from hpcsim.driver.launcher import integer_variable
from hpcsim.driver.methods import ensembles_of, expected_and_allowed, for_solver, method_of
from hpcsim.driver.mpi import World
from hpcsim.errors import InputError, counted, option
from hpcsim.model.caveat import Caveat
from hpcsim.model.study import Case, Study
from hpcsim.observables.warnings import before_running
from hpcsim.runs import Run
from hpcsim.spectral import method as solver
from hpcsim.spectral.method import Size, size_of
from hpcsim.walkers.ensemble import CHUNK_BYTES, Ensemble, Key
from hpcsim.walkers.kernel_data import NARROW
from hpcsim.walkers.warnings import plan_warnings

# MERGED driver.cost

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


def spoken_time(seconds: float) -> str:
    for unit, length in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds > 2 * length:
            return f"{float(f'{seconds / length:.3g}'):g} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s"


# MERGED driver.memory

# Python, less the libraries that a node's ranks share. Rank 0 also reads cards and writes files.
_RANK_BYTES, _ROOT_BYTES = 40e6, 130e6
# What the solver adds to that, with scipy and its compiled kernel.
_SOLVER_BYTES = 40e6
# Copies of one ensemble's sums that are alive while its estimates are made.
_WORKING_COPIES = 6


@dataclass(frozen=True)
class Limit:
    """Bytes that the ranks with an equal limit share."""

    bytes: float
    name: str
    place: str
    reserved: float = 0.0  # what counts against it besides the memory that is in use


def cgroup_limits(listing: str, mount: Path) -> Iterator[tuple[float, Path]]:
    """The memory limits of a process's control groups, of version 1 or 2, and of their parents."""
    for line in listing.splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for folder in (mount / controllers / part for part in (inner, *inner.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield float((folder / name).read_text()), folder


@cache
def _reserved() -> dict[str, float]:
    """The address space that libraries hold without using it, as it was before the first run."""
    lines = Path("/proc/self/status").read_text().splitlines()
    sizes = {line.split(":")[0]: 1024 * int(line.split()[1]) for line in lines if " kB" in line}
    return {name: max(sizes[name] - sizes["VmRSS"], 0) for name in ("VmSize", "VmData")}


def _process_limits() -> Iterator[Limit]:
    """The limits that `ulimit` sets on each process alone. Only Linux enforces them."""
    import resource

    for kind, counter, flag in (
        (resource.RLIMIT_AS, "VmSize", "-v"),
        (resource.RLIMIT_DATA, "VmData", "-d"),
    ):
        if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            place = f"{socket.gethostname()}:{os.getpid()}"
            yield Limit(allowed, f"ulimit {flag}", place, _reserved()[counter])


def limits() -> list[Limit]:
    """All that this process is subject to."""
    node, found = socket.gethostname(), []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        found.append(Limit(size, "the machine's memory", node))
    with contextlib.suppress(OSError):
        listing = Path("/proc/self/cgroup").read_text()
        for allowed, folder in cgroup_limits(listing, Path("/sys/fs/cgroup")):
            found.append(Limit(allowed, "the limit of its control group", f"{node}:{folder}"))
    with contextlib.suppress(ImportError, OSError, KeyError):
        found += _process_limits()
    cpus = integer_variable("SLURM_CPUS_ON_NODE") or integer_variable("SLURM_CPUS_PER_TASK") or 1
    for megabytes, flag in (
        (integer_variable("SLURM_MEM_PER_NODE"), "--mem"),
        ((integer_variable("SLURM_MEM_PER_CPU") or 0) * cpus, "--mem-per-cpu"),
    ):
        if megabytes:
            # With no word of the node's CPUs, the limit is that of one task.
            alone = flag == "--mem-per-cpu" and not integer_variable("SLURM_CPUS_ON_NODE")
            place = f"{node}:{os.getpid()}" if alone else node
            found.append(Limit(megabytes * 2**20, f"SLURM's {flag}", place))
    return found


def spoken_size(size: float) -> str:
    unit, scale = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6)
    return f"{float(f'{size / scale:.3g}'):,.12g} {unit}"


def rank_bytes(walkers: float, sums: list[int], is_root: bool) -> float:
    """A rank's memory, from the bytes of its walkers and of each of their ensembles' sums."""
    working = _WORKING_COPIES * max(sums, default=0) + 3 * min(walkers, CHUNK_BYTES)
    return (_ROOT_BYTES if is_root else _RANK_BYTES) + 1.1 * walkers + 2 * sum(sums) + working


def _shortage(claims: list[tuple[float, list[Limit]]]) -> str | None:
    """Says which limit is exceeded, if any. Each rank claims some bytes, under its own limits."""
    needs: dict[Limit, list[float]] = {}
    for need, bounds in claims:
        for limit in bounds:
            needs.setdefault(limit, []).append(need)
    for limit, shares in sorted(needs.items(), key=lambda item: item[0].bytes):
        if (total := sum(shares) + limit.reserved) > limit.bytes:
            who = "a rank" if len(shares) == 1 else f"{len(shares)} ranks on one node"
            return (
                f"{who} would need about {spoken_size(total)} of memory, "
                f"and {limit.name} allows {spoken_size(limit.bytes)}"
            )
    return None


def require_memory(world: World, walkers: float, sums: list[int]) -> None:
    """Refuse a run that a node cannot hold. All ranks call this, each with its own share."""
    claims = world.gather((rank_bytes(walkers, sums, world.is_root), limits()))

    def judge() -> None:
        if shortage := _shortage(claims):
            raise InputError(
                f"realizations: {shortage}. Spread the run over more nodes, ask for more memory, "
                "or use fewer realizations or recorded times."
            )

    world.on_root(judge)


def answers_size(run: Run, waiting: list[int]) -> Size:
    """The size of the solver's answers, once the cases that are `waiting` have theirs too."""
    study = run.study
    return size_of(for_solver(study), (study.cases[index] for index in (*run.solved, *waiting)))


def solver_bytes(size: Size, is_root: bool = True, in_python: bool = False) -> float:
    """A rank's memory. The root keeps all answers, and in Python every rank gets the result."""
    needed = (_ROOT_BYTES if is_root else _RANK_BYTES) + _SOLVER_BYTES + size.working
    if is_root or in_python:
        needed += size.memory
    if in_python:
        needed += size.densities
    return needed


def file_bytes(run: Run, size: Size) -> float:
    """The size of the finished file, with the solver's answers of that `size`."""
    return size.file + run.card_bytes + sum(ensemble.bytes for ensemble in run.ensembles.values())


def _disk_shortage(needed: float, path: Path) -> str | None:
    with contextlib.suppress(OSError):
        usage = shutil.disk_usage(next(filter(Path.exists, path.absolute().parents)))
        # Some network file systems report no size at all.
        if usage.total and needed > usage.free:
            size, free = spoken_size(needed), spoken_size(usage.free)
            return f"its file would take about {size}, and {free} are free"
    return None


def _refusal(memory: str | None, disk: str | None) -> str | None:
    remedies = []
    if memory:
        remedies.append("ask for more memory")
    if disk:
        remedies.append(f"choose another disk with {option('output')}")
    if not remedies:
        return None
    return (
        f"the solver's result is too large: {'; '.join(filter(None, [memory, disk]))}. "
        f"Use fewer cases, recorded times ('every') or cells of a distribution, "
        f"or {' and '.join(remedies)}."
    )


def refusal_here(run: Run, size: Size, path: Path) -> str | None:
    """Why one rank on this machine would refuse the solver's answers of that size, if it would."""
    memory = _shortage([(solver_bytes(size), limits())])
    return _refusal(memory, _disk_shortage(file_bytes(run, size), path))


def require_room_for_answers(
    world: World, run: Run, waiting: list[int], path: Path | None, in_python: bool
) -> None:
    """Refuse to solve the cases that are `waiting` if the result cannot be held, or written.

    All ranks call this.
    """
    if not waiting:
        return
    size = world.on_root(lambda: answers_size(run, waiting))
    # Only so many ranks can be at work at once.
    own = size if world.rank < len(waiting) else replace(size, working=0.0)
    claims = world.gather((solver_bytes(own, world.is_root, in_python), limits()))

    def judge() -> None:
        disk = _disk_shortage(file_bytes(run, size), path) if path else None
        if refusal := _refusal(_shortage(claims), disk):
            raise InputError(refusal)

    world.on_root(judge)


# MERGED driver.forecast

log = logging.getLogger(__name__)

VERY_LONG = Caveat(
    "very long run",
    "This run {verb} about {time} on {ranks}. Check its duration, dt and realizations{or_else}.",
)
MOSTLY_START_UP = Caveat(
    "mostly start-up",
    "This job is nearly all start-up: {ranks} ranks share about {time} of work. Ask for fewer; "
    "`hpcsim check` suggests a number.",
)

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_VERY_LONG = 7 * _DAY  # longer than most clusters let a job run
_LEAST_WORK_PER_RANK = 2.0  # seconds; starting the ranks of a batch job takes longer
# A suggested job gives each rank this much work, if the run has it, on no more than so many ranks.
_WORK_PER_RANK, _MOST_RANKS = 10 * _MINUTE, 1024
# Its time limit allows for a slower node, and for the job scripts' warning before the end.
_SAFETY, _MARGIN = 2, 10 * _MINUTE
# The walkers point to the solver from this many seconds on, if it is so many times quicker.
_NOTICEABLE, _FAR_QUICKER = 1.0, 10


@dataclass(frozen=True)
class Forecast:
    run: Run
    cost: Cost
    # The ensembles of cases that the solver will try, and is expected to give up.
    fallbacks: dict[Key, Ensemble]

    @classmethod
    def of(cls, run: Run, waiting: list[int], share_left: float = 1.0) -> "Forecast":
        """The cost of the cases `waiting` for the solver, and of the ensembles' remaining work."""
        study, seconds, fallbacks = run.study, [], dict[Key, Ensemble]()
        for index in waiting:
            expected, allowed = expected_and_allowed(study, case := study.cases[index])
            seconds.append(min(expected, allowed))
            if expected > allowed and method_of(study).falls_back(case):
                fallbacks |= ensembles_of(run, index)
        cost = Cost.of_tasks(seconds) + Cost.of_ensembles(study, fallbacks.values())
        cost += Cost.of_ensembles(study, run.ensembles.values(), share_left)
        return cls(run, cost, fallbacks)

    @property
    def _may_end_sooner(self) -> bool:
        return bool(self.run.study.target_error and (self.run.ensembles or self.fallbacks))

    def time_on(self, ranks: int) -> str:
        return (
            f"{'at most ' * self._may_end_sooner}about {spoken_time(self.cost.wall_seconds(ranks))}"
        )

    @property
    def suggested_ranks(self) -> int:
        wanted = min(self.cost.shared / _WORK_PER_RANK, self.cost.useful_ranks, _MOST_RANKS)
        return 2 ** int(math.log2(max(wanted, 1)))

    def suggested_job(self) -> str:
        cost, ranks = self.cost, self.suggested_ranks
        seconds = _SAFETY * cost.wall_seconds(ranks) + _MARGIN
        step = 5 * _MINUTE if seconds < _HOUR else _HOUR
        hours, rest = divmod(min(math.ceil(seconds / step) * step, _DAY), _HOUR)
        requeues = ", and the job requeues itself until it is done" if seconds > _DAY else ""
        there = f"On {ranks} such cores it takes {self.time_on(ranks)}. " if ranks > 1 else ""
        return (
            f"On a cluster, ask for --ntasks={ranks} --time={hours}:{rest // _MINUTE:02d}:00"
            f"{requeues}. {there}"
            f"The work can keep at most {counted(cost.useful_ranks, 'rank')} busy."
        )

    def about_the_job(self, ranks: int) -> list[Caveat]:
        cost, found = self.cost, []
        if (seconds := cost.wall_seconds(ranks)) > _VERY_LONG:
            verb = (
                "may take, if target_error is never met," if self._may_end_sooner else "will take"
            )
            or_else = f", or use up to {cost.useful_ranks:,} ranks" * (cost.useful_ranks > ranks)
            on = counted(ranks, "rank")
            found.append(VERY_LONG(verb=verb, time=spoken_time(seconds), ranks=on, or_else=or_else))
        # Only a batch job is charged for its ranks, and a requeued one was sized for more work.
        is_new_job = launcher.job_id() and not launcher.is_requeued()
        if is_new_job and ranks > 1 and cost.shared < _LEAST_WORK_PER_RANK * ranks:
            found.append(MOSTLY_START_UP(ranks=ranks, time=spoken_time(cost.shared)))
        return found

    def hints(self) -> list[str]:
        """One, if the solver would do the walkers' cases in far less time."""
        study, seconds = self.run.study, 0.0
        if method_of(study).uses_solver or study.trajectories or self.cost.shared < _NOTICEABLE:
            return []
        for case in study.cases:
            if solver.obstacle(study, case):
                return []
            seconds += python_seconds(solver.estimated_seconds(study, case))
            if seconds * _FAR_QUICKER > self.cost.shared:
                return []
        return [
            f"The solver would be far quicker, about {spoken_time(max(seconds, 0.1))}, and free of "
            "noise. Use solve, or method: auto."
        ]


def tell_notes(study: Study) -> None:
    """A Python program sees only warnings, unless it asks for more."""
    for note in study.notes:
        log.log(logging.INFO if errors.on_command_line else logging.WARNING, "note: %s", note)


def foreseen(run: Run) -> list[tuple[Case, Caveat]]:
    """The warnings that the card and the plans alone show."""
    study = run.study
    found = [(case, each) for case in study.cases for each in before_running(study, case)]
    for (index, _), ensemble in run.ensembles.items():
        of_plan = plan_warnings(study, ensemble.case, ensemble.plan)
        found += [(study.cases[index], each) for each in of_plan]
    return list(dict.fromkeys(found))
