"""What `check` and the log say before the work: its cost, a job that suits it, and warnings.

Costs are stated for a reference machine, a Skylake Xeon at 2.0 GHz. Two short probes, of the
multiply-add units and of the interpreter, carry them over to this machine. `python -m benchmarks
pricing` measures the constants, and compares whole commands with their estimates. `python -m
benchmarks many_ranks` measures what more ranks add.
"""

import contextlib
import ctypes
import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

from hpcsim import errors
from hpcsim.driver import launcher
from hpcsim.driver.memory import file_bytes, rank_bytes, solver_bytes
from hpcsim.driver.methods import (
    SOLVER,
    choice_of,
    ensembles_of,
    expected_and_allowed,
    falls_back,
    for_solver,
)
from hpcsim.errors import counted
from hpcsim.machine import spoken_size
from hpcsim.model.caveat import Caveat
from hpcsim.model.shapes import DEFAULT_SHAPE
from hpcsim.model.study import Case, Study
from hpcsim.observables import text
from hpcsim.observables.warnings import before_running
from hpcsim.runs import Run
from hpcsim.spectral.method import Size, size_of
from hpcsim.walkers.ensemble import Ensemble, Key
from hpcsim.walkers.kernel_data import NARROW
from hpcsim.walkers.warnings import plan_warnings

log = logging.getLogger(__name__)

# Seconds of the two probes, on the reference machine.
VECTOR_PROBE, PYTHON_PROBE = 4.6e-4, 8.9e-4
# Seconds there: to start and end a job, for an ensemble, to seed a walker, and to write a byte.
# Each is the geometric mean of its own value and that carried over from a Zen 5.
START, PER_ENSEMBLE, PER_WALKER, PER_BYTE = 1.16, 0.0097, 3.2e-6, 4.7e-9
# Seconds that each doubling of the ranks adds to a checkpoint and to the rest of a job, and that
# rank 0 takes to plan for a rank. Most of this is waiting, so it is not carried over by the probes.
SAVE_PER_DOUBLING, JOB_PER_DOUBLING, PER_RANK = 0.021, 0.096, 9.9e-5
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
    """Time an action four times, and return the shortest."""
    times = []
    for _ in range(4):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


@cache
def probes() -> tuple[float, float]:
    """Time a fixed number of multiply-adds, and some lines of Python, in seconds."""
    import llvmlite.binding as llvm

    from hpcsim.compiled.processor import host

    machine = host().machine()
    with llvm.create_mcjit_compiler(llvm.parse_assembly(_PROBE), machine) as engine:
        engine.finalize_object()
        prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
        probe, zeros = prototype(engine.get_function_address("probe")), bytes(4 * _PROBE_LANES)
        vector = _best_seconds(lambda: probe(ctypes.create_string_buffer(zeros), _PROBE_ROUNDS))
    return vector, _best_seconds(lambda: sum(len(str(n)) for n in range(5000)))


def _kernel_seconds(nanoseconds: float) -> float:
    """Convert work in the unit of `Plan.cost_per_sample` to seconds on this machine."""
    return 1e-9 * nanoseconds * probes()[0] / VECTOR_PROBE


def _python_seconds(seconds: float) -> float:
    """Convert seconds of Python on the reference machine to seconds on this one.

    On a shared core the interpreter's probe varies twofold, so the other probe steadies it.
    """
    vector, python = probes()
    return seconds * math.sqrt(python / PYTHON_PROBE * vector / VECTOR_PROBE)


@dataclass(frozen=True)
class Cost:
    """The time that some work takes on this machine, in seconds of one core."""

    shared: float = 0.0  # that ranks divide among themselves
    longest: float = 0.0  # of the longest task that they cannot
    writing: float = 0.0  # that rank 0 takes to write the walkers once
    save_spacing: float = math.inf  # of work between checkpoints

    @classmethod
    def of_ensembles(
        cls, study: Study, ensembles: Iterable[Ensemble], share_left: float = 1.0
    ) -> "Cost":
        """Estimate the cost of ensembles that have `share_left` of their samples still to take."""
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
        shared = _kernel_seconds(work) + _python_seconds(others)
        spacing = max(study.checkpoint_every, _LEAST_SAVE_SPACING)
        return cls(shared, _kernel_seconds(longest), _python_seconds(PER_BYTE * size), spacing)

    @classmethod
    def of_tasks(cls, seconds: list[float]) -> "Cost":
        """Return the cost of tasks that each take one rank, from their reference seconds."""
        return cls(_python_seconds(sum(seconds)), _python_seconds(max(seconds, default=0.0)))

    @classmethod
    def of_maps(cls, run: Run, waiting: list[int]) -> "Cost":
        """Estimate the cost of the cases that are waiting on a mesh, by a trial on this machine."""
        from hpcsim.driver.maps import expected_seconds

        costs = [expected_seconds(run, index, len(waiting)) for index in waiting]
        longest = max((seconds / blocks for seconds, blocks in costs), default=0.0)
        return cls(sum(seconds for seconds, _ in costs), longest)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.shared + other.shared,
            max(self.longest, other.longest),
            self.writing + other.writing,
            min(self.save_spacing, other.save_spacing),
        )

    def work_seconds(self, ranks: int) -> float:
        """Return the time of the work alone, without start-up, checkpoints or messages."""
        return max(self.shared / ranks, self.longest)

    def checkpoint_seconds(self, ranks: int) -> float:
        """Return the time of one checkpoint that rank 0 writes alone."""
        return self.writing + SAVE_PER_DOUBLING * math.log2(ranks)

    def wall_seconds(self, ranks: int) -> float:
        """Return the time of the whole job, with a core for each rank."""
        work = self.work_seconds(ranks)
        checkpoints = 1 + work // self.save_spacing
        coordination = JOB_PER_DOUBLING * math.log2(ranks) + PER_RANK * (ranks - 1)
        saving = checkpoints * self.checkpoint_seconds(ranks)
        return _python_seconds(START) + work + saving + coordination

    @property
    def useful_ranks(self) -> int:
        """The most ranks that the work can keep busy."""
        if not self.longest:
            return 1
        # Rounding must not lift a whole number to the next.
        return max(1, math.ceil(self.shared / self.longest * (1 - 1e-9)))


def _spoken_time(seconds: float) -> str:
    """Write a time to two or three digits, in a unit that suits it."""
    for unit, length in (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds > 2 * length:
            return f"{float(f'{seconds / length:.3g}'):g} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s"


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
    """The expected cost of a run, and the advice that follows from it."""

    run: Run
    cost: Cost
    # The ensembles of cases that the solver will try, and is expected to give up.
    fallbacks: dict[Key, Ensemble]

    @classmethod
    def of(cls, run: Run, waiting: list[int], share_left: float = 1.0) -> "Forecast":
        """Estimate the cases that are `waiting` for the solver, and the walkers' work ahead."""
        study, seconds, fallbacks = run.study, [], dict[Key, Ensemble]()
        if study.mesh:
            return cls(run, Cost.of_maps(run, waiting), fallbacks)
        for index in waiting:
            case = study.cases[index]
            expected, allowed = expected_and_allowed(study, case)
            seconds.append(min(expected, allowed))
            if expected > allowed and falls_back(study, case):
                fallbacks |= ensembles_of(run, index)
        cost = Cost.of_tasks(seconds) + Cost.of_ensembles(study, fallbacks.values())
        cost += Cost.of_ensembles(study, run.ensembles.values(), share_left)
        return cls(run, cost, fallbacks)

    @property
    def _may_end_sooner(self) -> bool:
        """Whether `target_error` may stop the walkers before their planned duration."""
        return bool(self.run.study.target_error and (self.run.ensembles or self.fallbacks))

    def time_on(self, ranks: int) -> str:
        """Word the time of the job on so many ranks, as in "about 3 min"."""
        about = f"about {_spoken_time(self.cost.wall_seconds(ranks))}"
        return f"at most {about}" if self._may_end_sooner else about

    @property
    def suggested_ranks(self) -> int:
        """The number of ranks to ask a cluster for, which is a power of two."""
        wanted = min(self.cost.shared / _WORK_PER_RANK, self.cost.useful_ranks, _MOST_RANKS)
        return 2 ** int(math.log2(max(wanted, 1)))

    def suggested_job(self) -> str:
        """Word the options of a batch job that suits the run."""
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
        """Return the warnings of a job on so many ranks: very long, or mostly start-up."""
        cost, found = self.cost, []
        if (seconds := cost.wall_seconds(ranks)) > _VERY_LONG:
            verb = (
                "may take, if target_error is never met," if self._may_end_sooner else "will take"
            )
            or_else = ""
            if cost.useful_ranks > ranks:
                or_else = f", or use up to {cost.useful_ranks:,} ranks"
            on = counted(ranks, "rank")
            found.append(
                VERY_LONG(verb=verb, time=_spoken_time(seconds), ranks=on, or_else=or_else)
            )
        # Only a batch job is charged for its ranks, and a requeued one was sized for more work.
        is_new_job = launcher.job_id() and not launcher.is_requeued()
        if is_new_job and ranks > 1 and cost.shared < _LEAST_WORK_PER_RANK * ranks:
            found.append(MOSTLY_START_UP(ranks=ranks, time=_spoken_time(cost.shared)))
        return found

    def hints(self) -> list[str]:
        """Return a hint if the solver would do the walkers' cases in far less time."""
        study, seconds = self.run.study, 0.0
        if SOLVER in choice_of(study) or study.trajectories or self.cost.shared < _NOTICEABLE:
            return []
        for case in study.cases:
            if SOLVER.obstacle(study, case):
                return []
            seconds += _python_seconds(SOLVER.seconds(study, case))
            if seconds * _FAR_QUICKER > self.cost.shared:
                return []
        return [
            f"The solver would be far quicker, about {_spoken_time(max(seconds, 0.1))}, and free "
            "of noise. Use solve, or method: auto."
        ]


def answers_size(run: Run, waiting: list[int]) -> Size:
    """Estimate the size of the solver's answers, once those that are `waiting` are in too."""
    study = run.study
    if study.mesh:
        from hpcsim.driver.maps import maps_size

        return maps_size(run)
    return size_of(for_solver(study), (study.cases[index] for index in (*run.solved, *waiting)))


def tell_notes(study: Study) -> None:
    """Log the notes on a card.

    In Python they are logged as warnings, since a program sees nothing less unless it asks.
    """
    for note in study.notes:
        log.log(logging.INFO if errors.on_command_line else logging.WARNING, "note: %s", note)


def foreseen(run: Run) -> list[tuple[Case, Caveat]]:
    """Return the warnings that the card and the plans alone show, each with its case."""
    study = run.study
    found = [(case, each) for case in study.cases for each in before_running(study, case)]
    for (index, _), ensemble in run.ensembles.items():
        of_plan = plan_warnings(study, ensemble.case, ensemble.plan)
        found += [(study.cases[index], each) for each in of_plan]
    return list(dict.fromkeys(found))


# A longer table is summarised by column, and a column with more values by its range.
_MOST_ROWS, _MOST_VALUES = 50, 4


def _case_cells(case: Case) -> dict[str, str]:
    """Return the cells of `check`'s table that say which case a row is."""
    numbers: dict[str, float | None] = {}
    if case.has_geometry:
        numbers = {"lambda": case.lam, "kappa": case.kappa}
    numbers |= {"rate [1/s]": case.rate, "peclet": case.thermal_peclet, "strain": case.strain}
    cells = {name: text.number(value, 7) for name, value in numbers.items() if value is not None}
    if case.shape != DEFAULT_SHAPE:
        cells = {"shape": str(case.shape)} | cells
    if case.strain == 0:
        cells["strain"] = "linear"
    if case.path is not None:
        cells["path"] = text.printable(case.path)
    return cells


def _plan_cells(ensembles: list[Ensemble]) -> dict[str, str]:
    """Return the cells of `check`'s table with the step and the times of a case's walkers.

    A sample shows the shortest step and the longest times of its components.
    """
    plans = [ensemble.plan for ensemble in ensembles]
    steps = sum(plan.samples * plan.steps_per_sample for plan in plans)
    steps *= ensembles[0].realizations
    cells = {}
    if ensembles[0].case.grid_lam:  # only the components of a sample have one
        cells["components"] = str(len(ensembles))
    return cells | {
        "dt": text.number(min(plan.dt for plan in plans), 6),
        "precision": "single" if all(plan.single for plan in plans) else "double",
        "duration": text.number(max(ensemble.duration for ensemble in ensembles), 4),
        "burn_in": text.number(
            max(ensemble.plan.burn_in(ensemble.case) for ensemble in ensembles), 3
        ),
        "steps": text.number(float(steps), 3),
    }


def _rows(forecast: Forecast) -> list[dict[str, str]]:
    """Return a row of `check`'s table for each case, as cells by the name of their column."""
    run, ensembles = forecast.run, dict[int, list[Ensemble]]()
    for (index, _), ensemble in (run.ensembles | forecast.fallbacks).items():
        ensembles.setdefault(index, []).append(ensemble)
    with_walkers, rows = run.cases_with_walkers, []
    for index, case in enumerate(run.study.cases):
        row = _case_cells(case)
        rows.append(row)
        if index in with_walkers:
            if len(with_walkers) < len(run.study.cases):
                row["method"] = "walkers"
        elif index in ensembles:
            row["method"] = "solver, then walkers"
        else:
            row["method"] = "closed form" if case.is_linear else "solver"
        if index in ensembles:
            row |= _plan_cells(ensembles[index])
    return rows


def _column_summary(name: str, cells: list[str]) -> str:
    """Sum up a column of the table on one line."""
    counts = Counter(cells)
    if len(counts) == 1:
        return cells[0]
    if len(counts) <= _MOST_VALUES:
        return ", ".join(f"{cell} ({counted(count, 'case')})" for cell, count in counts.items())
    values = list(counts)
    if name != "path":
        with contextlib.suppress(ValueError):
            values.sort(key=float)
    return f"{len(values)} values, from {values[0]} to {values[-1]}"


def table_of_cases(forecast: Forecast) -> str:
    """Lay out the table that `check` prints: the cases, and how each would be run."""
    study, rows = forecast.run.study, _rows(forecast)
    names = list(dict.fromkeys(name for row in rows for name in row))
    # Steps and tables bring their own flows.
    has_one_flow = all(case.history is None for case in study.cases)
    flow = study.flow.name if has_one_flow else "as in the protocol"
    if mesh := study.mesh:
        flow = f"a mesh, at {counted(len(mesh.points), 'beam' if mesh.beam else 'point')}"
    heading = f"{counted(len(rows), 'case')}; flow: {flow}"
    if forecast.run.ensembles or forecast.fallbacks:
        heading += f"; realizations: {study.realizations}; scheme: {study.scheme}"
    if len(rows) > _MOST_ROWS:
        columns = {name: [row[name] for row in rows if name in row] for name in names}
        lines = [f"  {name}: {_column_summary(name, cells)}" for name, cells in columns.items()]
    else:
        lines = [text.aligned([names, *([row.get(name, "-") for name in names] for row in rows)])]
    return "\n".join([heading, *lines])


def sizes_in_words(run: Run, answers: Size) -> str:
    """Word the size of the result's file, and the memory that one rank alone would need."""
    needed = solver_bytes(answers)
    if sums := [ensemble.shared_bytes for ensemble in run.ensembles.values()]:
        walkers = sum(ensemble.bytes for ensemble in run.ensembles.values()) - sum(sums)
        needed = max(needed, answers.memory + rank_bytes(walkers, sums, is_root=True))
    file = spoken_size(file_bytes(run, answers))
    return (
        f"With the {'walkers' if sums else 'solver'}, the result takes {file}, "
        f"and one rank alone {spoken_size(needed)} of memory."
    )
