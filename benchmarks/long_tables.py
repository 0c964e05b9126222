"""Time and memory of the walkers along a gradient table, against its length."""

import time
import tracemalloc

import hpcsim
from benchmarks.flows import random_table
from benchmarks.timing import header, row

ROWS = (10_000, 100_000)


def main() -> None:
    def run(rows: int, seed: int) -> None:
        # Another spacing each time, so that nothing worked out for an earlier table serves.
        protocol = random_table(rows, 0.02 + 1e-6 * seed)
        hpcsim.simulate(hpcsim.Particle(10, 2), 1, protocol=protocol)

    run(100, 0)
    print("200 realizations, from the arrays to the result.\n")
    header("Rows", "Seconds", "µs a row", "Peak MB", "Bytes a row")
    for rows in ROWS:
        began = time.process_time()
        run(rows, 1)
        seconds = time.process_time() - began
        tracemalloc.start()
        run(rows, 2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        each = f"{1e6 * seconds / rows:.0f}"
        row(f"{rows:,}", f"{seconds:.2f}", each, f"{peak / 1e6:.0f}", f"{peak / rows:.0f}")
