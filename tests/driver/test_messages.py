"""Traffic among real ranks, the root's share of a checkpoint, and what both are said to cost."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from launching import HERE, OPEN_MPI, ROOT, SMALL, numbers_in, simulate_card, write_card
from mpi_installs import installed

from hpcsim.driver.checkpoints import bundled
from hpcsim.driver.forecast import Cost
from hpcsim.driver.mpi import place_in_tree
from hpcsim.storage import output


@pytest.mark.parametrize("size", [1, 2, 9, 10, 73, 74, 600])
def test_the_tree_reaches_every_rank_once_in_few_levels(size):
    depths = {0: 0}
    for rank in range(size):
        parent, branches = place_in_tree(rank, size)
        assert len(branches) <= 8 and (parent is None) == (rank == 0)
        for branch in branches:
            assert branch[0] not in depths and place_in_tree(branch[0], size)[0] == rank
            depths[branch[0]] = depths[rank] + 1
    assert sorted(depths) == list(range(size))
    assert 8 ** (max(depths.values()) - 1) < size


def test_rows_of_many_ranks_become_few_entries_and_are_all_checked(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_BLOCK_BYTES", 100)
    table = np.arange(2 * 300 * 4.0).reshape(2, 300, 4)
    places = [np.s_[row, at : at + 3] for row in (0, 1) for at in range(0, 300, 3) if at != 150]
    order = np.random.default_rng(1).permutation(len(places))
    (entries,) = bundled([("table", places[n], table[places[n]])] for n in order)
    assert len(entries) == 4
    written, path = output.Written(), tmp_path / "draft.h5"
    with h5py.File(path, "w") as file:
        file["table"] = np.zeros_like(table)
        for name, place, array in entries:
            file[name][place] = array
        table[:, 150:153] = 0
        np.testing.assert_array_equal(file["table"], table)
    for place in places:
        written.add(("table", place, table[place]))
    assert output.is_whole(path, written) and len(written._rows) == 4
    for spoiled in ((0, 0, 1), (1, 149, 3), (1, 299, 3)):
        with h5py.File(path, "r+") as file:
            file["table"][...] = table
            file["table"][spoiled] = -1
        assert not output.is_whole(path, written)


# With two branches, five ranks make a tree of several levels.
TRAFFIC = """
import time, tracemalloc
import numpy as np
from hpcsim import InputError
from hpcsim.driver import mpi

mpi._BRANCHES, mpi._LARGEST_PIECE = 2, 300_000
world = mpi.World.from_launcher()
rank, size = world.rank, world.size

def refused(action):
    try:
        action()
    except InputError as error:
        return str(error)

for length in (0, 10, 100_000):
    own = np.full(length, rank)
    each = world.all_gather(own)
    assert [array.tolist() for array in each] == [[n] * length for n in range(size)]
    assert world.scatter(each[::-1] if world.is_root else []).tolist() == [size - 1 - rank] * length
    others = [n for n in range(size) if n != rank]
    received = world.exchange(dict.fromkeys(others, own), others)
    assert [array.sum() for array in received] == [n * length for n in others]
    assert all(array.flags.writeable for array in each + received)
assert world.first(rank if rank > 1 else None) == 2

def slowly(items):
    time.sleep(0.1)
    return sum(int(item[0]) for item in items)

def failing(items):
    next(items)
    raise InputError("full")

def megabytes(count):
    return (np.full(2**17, rank) for _ in range(count))

tracemalloc.start()
assert mpi.to_root(world, megabytes(40), iter, slowly) == 40 * sum(range(size))
assert tracemalloc.get_traced_memory()[1] < 10e6
assert refused(lambda: mpi.to_root(world, megabytes(3), iter, failing)) == "full"

def batches():
    for turn in range(3):
        yield [(n, np.full(10**(2 * turn + 1), n + turn)) for n in range(size)]
    raise InputError("damaged")

taken = []
assert refused(lambda: mpi.from_root(world, batches(), taken.append)) == "damaged"
assert [item[-1] for item in taken] == [rank, rank + 1, rank + 2]
world.barrier()
print("agreed" * world.is_root, end="")
"""


@pytest.mark.validation
def test_values_of_any_size_arrive_in_order_in_bounded_memory_and_errors_reach_all():
    assert HERE.run(TRAFFIC, program="-c", ranks=5, cwd=ROOT).stdout == "agreed"


# Each walker is marked with its index. Rank 1 then reports a tenth of the others' speed.
MOVING = """
import numpy as np
from hpcsim.card import study_from_mapping
from hpcsim.driver import methods, mpi, workload
from hpcsim.runs import Run
from hpcsim.walkers import ensemble

ensemble.CHUNK_WALKERS = 64
world = mpi.World.from_launcher()
card = {"particle": {"lambda": 5}, "peclet": 3, "realizations": 5001, "duration": 100}
methods.assign(run := Run(study_from_mapping(card)))
work = workload.Workload(run, world)
work.add(run.ensembles)
for chunk in work.local.chunks:
    chunk.orientation[:, 0] = range(chunk.span.begin, chunk.span.end)
lengths = {key: each.plan.samples for key, each in run.ensembles.items()}
assert len(workload._condensed(work.remaining(lengths))) <= 2 < len(work.local.chunks)
work.balance(lengths, 0.1 if world.rank == 1 else 1.0)
own = []
for chunk in work.local.chunks:
    own += range(chunk.span.begin, chunk.span.end)
    assert chunk.orientation[:, 0].tolist() == own[-len(chunk.span):]
shares = world.all_gather(own)
assert sorted(sum(shares, [])) == list(range(5001))
print(*map(len, shares) if world.is_root else [], end="")
"""


@pytest.mark.validation
def test_ranks_report_many_chunks_as_one_and_every_walker_moves_whole():
    counts = HERE.run(MOVING, program="-c", ranks=3, cwd=ROOT).stdout.split()
    assert list(map(int, counts)) == pytest.approx([2381, 238, 2381], abs=20)


# The root counts its writes and reads of the walkers.
COUNTING = """
import json, os, sys
from collections import Counter
from hpcsim.cli import main

counts = Counter()
if os.environ["PMI_RANK"] == "0":
    import h5py
    from hpcsim.storage.reader import Source

    def counted(owner, name):
        method = getattr(owner, name)
        def counting(*arguments):
            counts[name] += 1
            return method(*arguments)
        setattr(owner, name, counting)

    counted(h5py.Dataset, "__setitem__"), counted(Source, "walkers")
status = main()
sys.stdout.write(f"\\n{json.dumps(counts)}" if counts else "")
sys.exit(status)
"""


@pytest.mark.validation
def test_the_roots_reads_and_writes_do_not_grow_with_the_ranks(tmp_path):
    base, counts = SMALL | {"realizations": 90, "duration": 100}, []
    for ranks in (2, 12):
        simulate_card(tmp_path / f"{ranks}.h5", base)
        card = write_card(tmp_path, base, str(ranks), duration=200, realizations=100)
        printed = HERE.run(COUNTING, card, program="-c", ranks=ranks).stdout
        counts.append(json.loads(printed.splitlines()[-1]))
    assert counts[0] == counts[1] and len(counts[0]) == 2
    simulate_card(tmp_path / "alone.h5", base, duration=200, realizations=100)
    assert numbers_in(tmp_path / "12.h5") == numbers_in(tmp_path / "alone.h5")


# It prints the longest sleep that the sender asks for once its 32 MB are on their way.
LARGE = """
import time
import numpy as np
from hpcsim.driver import mpi

world, sleep, sleeps = mpi.World.from_launcher(), time.sleep, []
world.barrier()

def noting(seconds):
    sleeps.append((seconds, any(each.due for each in world._post._sending)))
    sleep(seconds)

time.sleep = noting
mpi._SLOW_RATE = 1e6  # a busy machine must not fail the test
if world.is_root:
    world.send([(1, np.ones(2**22))])
    print(max(s for s, _ in sleeps), max(s for s, is_moving in sleeps if is_moving))
else:
    sleep(1)
    assert world.receive([0])[0].sum() == 2**22
"""


@pytest.mark.cluster
def test_a_sender_sleeps_while_it_waits_but_not_while_it_must_drive_a_message():
    env = {"OMPI_MCA_btl_vader_single_copy_mechanism": "none", "OMPI_MCA_smsc": "^cma"}
    done = installed(OPEN_MPI).run(LARGE, program="-c", ranks=2, cwd=ROOT, env=env)
    waiting, driving = map(float, done.stdout.split())
    assert waiting > 0.01 and driving < 1e-4


def test_an_estimate_counts_every_checkpoint_and_charges_for_ranks_without_work():
    once = Cost(shared=6100, longest=61, writing=10)
    often = Cost() + replace(once, save_spacing=600)
    assert often.wall_seconds(1) - once.wall_seconds(1) == pytest.approx(10 * 10)
    assert once.wall_seconds(100) < once.wall_seconds(4096) < once.wall_seconds(50)
    assert once.checkpoint_seconds(1) == 10 < once.checkpoint_seconds(4096) < 12
