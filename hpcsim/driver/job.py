"""One job on a study, by either method. The command line and the Python API both come here."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hpcsim.driver.checkpoints import Checkpoints
from hpcsim.driver.control import Control
from hpcsim.driver.ranks import World
from hpcsim.driver.signals import StopSignals
from hpcsim.driver.simulation import Simulation
from hpcsim.observables.result import Result
from hpcsim.runs import Run
from hpcsim.study import Study

if TYPE_CHECKING:
    from hpcsim.driver.solving import Solving

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    complete: bool
    stop_reason: str
    # On the root only. `result` has no series, and is None unless the run is complete.
    share_done: float
    state: Run | None
    result: Result | None


def _method(name: str) -> "type[Simulation | Solving]":
    if name == "walkers":
        return Simulation
    # Imported here so that ranks of walkers never load scipy.
    from hpcsim.driver.solving import Solving

    return Solving


def run_job(
    method: str,
    study: Study,
    path: Path | None,
    world: World,
    signals: StopSignals,
    started: float,
    fresh: bool = False,
) -> Outcome:
    """Call on every rank. `checkpoint.stop_after` counts from `started`, a monotonic time."""
    control = Control(world, signals, study.stop_after, started)
    with Checkpoints(world, path).claimed() as checkpoints:
        job = _method(method)(study, world, checkpoints, control)
        complete = job.run(fresh)
    for warning in job.result.warnings() if job.result else ():
        if not (isinstance(job, Simulation) and warning in job.foreseen):
            log.warning("%s", warning)
    state = job.state if world.is_root else None
    return Outcome(complete, control.stop_reason, job.share_done, state, job.result)
