"""Independent items of work, shared among real ranks."""

import json

from launching import HERE, ROOT

PROGRAM = """
import json, signal, time
from hpcsim.driver.scheduling import Control
from hpcsim.driver.scheduling import Pool
from hpcsim.driver.mpi import World
from hpcsim.driver.launcher import StopSignals
from hpcsim import InputError

world = World.from_launcher()
control = Control(world, signals := StopSignals(), None, time.monotonic())
pool, finished, seen = Pool(world, control), [], {}

def slow_on_the_root(item):
    for _ in range(100 if world.is_root else 0):
        time.sleep(0.01)
        pool.poll()
    return item, world.rank

def refusing(item):
    if item >= 4:
        raise InputError(str(item))

def endless(item):
    if item == 5:
        signals.received = signal.SIGTERM
    while item >= 3:
        pool.poll()

seen["mapped"] = pool.map(slow_on_the_root, range(30))
seen["empty"] = pool.map(abs, [])
try:
    pool.map(refusing, range(9))
except InputError as error:
    seen["error"] = str(error)
seen["complete"] = pool.run(endless, range(6), lambda item, _: finished.append(item))
assert world.all_gather(seen) == [seen] * world.size
if world.is_root:
    print(json.dumps(seen | {"finished": sorted(finished)}))
"""


def test_idle_ranks_take_over_and_all_agree_on_outcomes_errors_and_stops():
    seen = json.loads(HERE.run(PROGRAM, program="-c", ranks=3, cwd=ROOT).stdout)
    items, ranks = zip(*seen.pop("mapped"), strict=True)
    assert items == tuple(range(30))
    assert ranks[0] == 0 and ranks.count(0) <= 3
    assert seen == {"empty": [], "error": "4", "complete": False, "finished": [0, 1, 2]}
