"""What more ranks add to a checkpoint and to a job, and the estimates that follow for a cluster.

The ranks share this machine's cores, so they wait longer for each other than on a cluster.
"""

import json
import math
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import linear_regression, median
from typing import NamedTuple

from benchmarks.commands import ROOT, launcher, wall
from hpcsim.card import read_card
from hpcsim.driver import forecast
from hpcsim.driver.methods import assign
from hpcsim.driver.mpi import World
from hpcsim.driver.workload import Workload, _orders, partition
from hpcsim.runs import Run
from hpcsim.walkers.ensemble import Span
from tools.markdown import header, row

_PAPER = ROOT / "inputs" / "lambda10.yaml"
_MOST_RANKS = 4096

# main.py, which counts its passes up or down the tree of ranks, and repeats its checkpoint. A
# checkpoint needs every rank, so each time includes the wait for the slowest to end the last.
_INSTRUMENTED = """
import json, sys, time
from statistics import median
from hpcsim import cli
from hpcsim.driver.checkpoints import Checkpoints
from hpcsim.driver.mpi import World

passes = 0

def counted(method):
    def counting(*arguments):
        global passes
        passes += 1
        return method(*arguments)
    return counting

def seconds(action, rest=0.0):
    time.sleep(rest)
    began = time.perf_counter()
    action()
    return time.perf_counter() - began

def measuring(checkpoints, *arguments, save=Checkpoints.save):
    world, before = checkpoints._world, passes
    saving = median(seconds(lambda: save(checkpoints, *arguments)) for _ in range(21))
    # While the root rests, the others come to their longest sleep.
    down_and_up = lambda: world.gather(world.broadcast(None))
    waking = median(seconds(down_and_up, 0.3 * world.is_root) for _ in range(11))
    if world.is_root:
        print("measured", json.dumps([saving, waking, before]), flush=True)

for name in ("broadcast", "scatter", "_reduced"):
    setattr(World, name, counted(getattr(World, name)))
Checkpoints.save = measuring
sys.exit(cli.main())
"""


class _Parts(NamedTuple):
    """What is measured in one job on the paper's card."""

    checkpoint: float  # seconds
    round_trip: float  # seconds to wake all ranks and hear from them
    passes: int  # before the checkpoint; two make a round trip


def _measured(ranks: int) -> _Parts:
    """Run a short job on this many ranks, and time its checkpoint and its messages."""
    with tempfile.TemporaryDirectory() as folder:
        words = _PAPER, "--set", "duration=5000", "--output", Path(folder) / "run.h5"
        _, text = wall(*launcher(ranks), "-c", _INSTRUMENTED, *words)
    (line,) = (line for line in text.splitlines() if line.startswith("measured "))
    return _Parts(*json.loads(line.removeprefix("measured ")))


def _planned(*changes: str) -> Run:
    """Plan a run of the paper's card, with `changes` as for `--set`."""
    assign(run := Run(read_card(_PAPER, changes)))
    return run


def _cost(run: Run) -> forecast.Cost:
    return forecast.Cost.of_ensembles(run.study, run.ensembles.values())


def _planning_seconds(run: Run, ranks: int) -> float:
    """Time rank 0 as it shares out the work among `ranks` and checks the balance once.

    That needs neither real walkers nor real ranks.
    """
    workload, speeds = Workload(run, World()), [1.0] * ranks
    samples = {key: ensemble.plan.samples for key, ensemble in run.ensembles.items()}
    spans = [Span(key, *ends) for key, each in run.ensembles.items() for ends in each.ranges]
    began = time.process_time()
    shares = partition(workload._items((span, samples[span.key]) for span in spans), speeds)
    held = [workload._items((span, samples[span.key]) for span in share) for share in shares]
    _orders(held, speeds)
    return time.process_time() - began


def main(counts: Sequence[int] = (4, 32, 64)) -> None:
    header("Ranks", "A checkpoint, s", f"Relative to {counts[0]} ranks", "A round trip, s")
    found: list[_Parts] = []
    for ranks in counts:
        found.append(parts := _measured(ranks))
        ratio = parts.checkpoint / found[0].checkpoint
        row(ranks, f"{parts.checkpoint:.2f}", f"{ratio:.1f}", f"{parts.round_trip:.3f}")

    paper, wide = _planned(), _planned("realizations=5e7")
    doublings = [math.log2(ranks) for ranks in counts]
    checkpoints, round_trips, passes = zip(*found, strict=True)
    trips = median(passes) / 2
    per_trip = linear_regression(doublings, round_trips, proportional=True).slope
    # The estimates below are then those that `check` will give with these constants.
    forecast.SAVE_PER_DOUBLING = linear_regression(doublings, checkpoints).slope
    forecast.JOB_PER_DOUBLING = trips * per_trip
    forecast.PER_RANK = _planning_seconds(wide, _MOST_RANKS) / _MOST_RANKS
    constants = forecast.SAVE_PER_DOUBLING, forecast.JOB_PER_DOUBLING, forecast.PER_RANK
    fitted = ", ".join(f"{each:.2g}" for each in constants)
    print(f"\nThe rest of a job makes {trips:.0f} round trips. For hpcsim/driver/forecast.py:\n")
    print("    SAVE_PER_DOUBLING, JOB_PER_DOUBLING, PER_RANK =", fitted, end="\n\n")

    header("Estimate", "Cores", "Seconds")
    row("The paper's card", 1, f"{_cost(paper).wall_seconds(1):.2g}")
    row("The paper's card", 256, f"{_cost(paper).wall_seconds(256):.2g}")
    row("… of which the walkers' work", 256, f"{_cost(paper).work_seconds(256):.2g}")
    for name, run in (("the paper's card", paper), ("10⁹ walkers", wide)):
        label = f"A checkpoint of {name}, {run.bytes / 1e6:,.0f} MB"
        row(label, _MOST_RANKS, f"{_cost(run).checkpoint_seconds(_MOST_RANKS):.3g}")
