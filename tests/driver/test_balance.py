"""Ranks of different speeds and CPU types."""

import json
import platform

import h5py
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import HERE, LONG, SMALL, WIDE, numbers_in, simulate_card, slow, write_card

from hpcsim.driver.workload import WorkItem, partition
from hpcsim.walkers.ensemble import Span
from hpcsim.walkers.kernel_data import NARROW

# Rank 1 sleeps after each call of the kernel, and every rank prints the samples that it took.
UNEVEN = """
import os, sys, time
from hpcsim.cli import main
from hpcsim.walkers.runner import Tile

advance, rank, taken = Tile.advance, os.environ["PMI_RANK"], 0
def counting(self, walkers, lanes, table, skipped, steps, samples, *more):
    global taken
    taken += int((lanes >= 0).sum()) * samples
    time.sleep(0.2 * (rank == "1"))
    return advance(self, walkers, lanes, table, skipped, steps, samples, *more)
Tile.advance = counting
status = main()
sys.stdout.write(f"\\ntaken {rank} {taken}\\n")
sys.exit(status)
"""


@pytest.mark.parametrize(
    "card",
    [
        slow(LONG | {"realizations": 64, "duration": 2e6}),
        slow(WIDE | {"duration": 60}),
        slow(SMALL | {"target_error": "0.05%", "duration": 1e6}),
    ],
    ids=["steady", "wide start-up", "target"],
)
def test_a_slow_rank_is_relieved_and_the_bits_stay(tmp_path, card):
    simulate_card(tmp_path / "alone.h5", card)
    printed = HERE.run(UNEVEN, write_card(tmp_path, card), program="-c", ranks=2).stdout
    taken = dict(line.split()[1:] for line in printed.splitlines() if line.startswith("taken"))
    assert numbers_in(tmp_path / "card.h5") == numbers_in(tmp_path / "alone.h5")
    # The run with a target is so short that the machine's load decides how much of it moves.
    if "target_error" not in card:
        assert int(taken["1"]) < 0.5 * int(taken["0"])


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=20))
def test_shares_are_in_proportion_to_speeds(speeds):
    shares = partition([WorkItem(Span((0, 0), 0, 50_000), 1.0, 1, "kind")], speeds)
    counts = [sum(map(len, share)) for share in shares]
    assert sum(counts) == 50_000
    ideal = (50_000 + NARROW * len(speeds)) / sum(speeds)
    assert all(count <= 1.001 * ideal * speed for count, speed in zip(counts, speeds, strict=True))


@pytest.mark.cluster
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86-64 CPUs")
def test_every_cpu_type_is_recorded(tmp_path):
    program = (
        "import os\n"
        "os.environ['NUMBA_CPU_NAME'] = ['haswell', 'nehalem'][int(os.environ['PMI_RANK'])]\n"
        "from hpcsim.cli import main\n"
        "raise SystemExit(main())\n"
    )
    done = HERE.run(program, "solve", write_card(tmp_path, peclet=1), program="-c", ranks=2)
    assert "several CPU types (haswell, nehalem)" in done.stderr
    with h5py.File(tmp_path / "card.h5") as file:
        assert [job["cpu"] for job in json.loads(file["versions"][()])] == ["haswell, nehalem"]
