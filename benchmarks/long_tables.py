"""Time and memory of the walkers along a gradient table, against its length."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import hpcsim
from benchmarks.flows import random_table
from tools.markdown import header, row

ROWS = (10_000, 100_000)


def against_length(run: Callable[[dict[str, Any]], object]) -> None:
    """Print the time and memory that `run` takes for a protocol, at each of `ROWS`."""

    def seconds_for(rows: int, seed: int) -> float:
        # Another spacing each time, so that nothing worked out for an earlier table serves.
        protocol = random_table(rows, 0.02 + 1e-6 * seed)
        began = time.perf_counter()
        run(protocol)
        return time.perf_counter() - began

    seconds_for(100, 0)
    header("Rows", "Seconds", "µs a row", "Peak MB", "Bytes a row")
    for rows in ROWS:
        seconds = seconds_for(rows, 1)
        tracemalloc.start()
        seconds_for(rows, 2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        each = f"{1e6 * seconds / rows:.0f}"
        row(f"{rows:,}", f"{seconds:.2f}", each, f"{peak / 1e6:.0f}", f"{peak / rows:.0f}")


def main() -> None:
    print("200 realizations, from the arrays to the result.\n")
    against_length(lambda table: hpcsim.simulate(hpcsim.Particle(10, 2), 1, protocol=table))
