"""`run` and `solve`."""

import logging
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hpcsim.driver.launcher import STOPPED_EARLY, StopSignals, report_progress, warn_of_idle_cpus
from hpcsim.driver.mpi import World
from hpcsim.errors import HpcsimError, InputError
from hpcsim.model.study import Study
from hpcsim.output import report

if TYPE_CHECKING:
    from hpcsim.driver.job import Outcome

log = logging.getLogger(__name__)


def study_of(arguments: Namespace) -> Study:
    from hpcsim.card import read_card

    study = read_card(arguments.card, arguments.set)
    if arguments.output == "":
        raise InputError("--output is empty. Name a file, like run.h5.")
    return replace(study, output=arguments.output or study.output)


def _study_and_output(arguments: Namespace) -> tuple[Study, Path]:
    from hpcsim.storage.output import locate
    from hpcsim.storage.reader import holds_walkers

    study = study_of(arguments)
    if arguments.command == "solve":
        study = replace(study, method="solver")
    path = locate(study.output or f"results/{Path(arguments.card).stem}.h5")
    # One card serves both methods, and the solver must not take the walkers' file.
    may_move = arguments.command == "solve" and not arguments.output
    if may_move and (study.output is None or holds_walkers(path)):
        path = path.with_suffix(".solve.h5")
    return study, path


def main(arguments: Namespace, signals: StopSignals, started: float) -> int:
    world = World.from_launcher()
    signals.listen()  # MPI's start-up may have taken a signal for itself
    if not world.is_root:
        logging.disable()
    warn_of_idle_cpus(world.size)
    try:
        with world.abort_on_crash():
            from hpcsim.driver.job import run_job

            study, path = world.on_root(lambda: _study_and_output(arguments))
            outcome = run_job(study, path, world, signals, started, arguments.fresh)
    except HpcsimError as error:
        # Every rank has this error, and only MPI knows for sure which is the root.
        if world.is_root:
            log.error("%s", error)
        world.barrier()
        return error.exit_status
    finally:
        signals.ignore()
    try:
        if world.is_root:
            _conclude(outcome, path, arguments.fresh)
    finally:
        # A launcher may kill the rest when one rank exits with a status.
        world.barrier()
    return 0 if outcome.complete else STOPPED_EARLY


def _conclude(outcome: "Outcome", path: Path, fresh: bool) -> None:
    if outcome.result is not None:
        print(report.first_screen(outcome.result), flush=True)
        log.info("%s", report.what_next(outcome.result, path))
        return
    log.info(
        "Stopped early by %s, with a checkpoint in %s. The same command%s resumes.",
        *(outcome.stop_reason, path, ", without --fresh," if fresh else ""),
    )
    report_progress(outcome.share_done)
