"""`fit`."""

import logging
from argparse import Namespace
from pathlib import Path

from hpcsim.card import Document
from hpcsim.commands.compute import STOPPED_EARLY
from hpcsim.driver.launcher import StopSignals
from hpcsim.driver.mpi import World
from hpcsim.errors import InputError
from hpcsim.fitting import outcome
from hpcsim.fitting.job import run_fit
from hpcsim.fitting.outcome import Fit

log = logging.getLogger(__name__)


def main(arguments: Namespace, signals: StopSignals, started: float) -> int:
    if arguments.output == "":
        raise InputError("--output is empty. Name a file, like fitted.yaml.")
    world = World.from_launcher()
    signals.listen()  # MPI's start-up may have taken a signal for itself
    output = arguments.output or f"results/{outcome.name_after(arguments.card)}"
    try:
        with world.abort_on_crash():
            fit, files = run_fit(
                lambda: Document.read(arguments.card, arguments.set),
                *(world, signals, started, output, arguments.card),
            )
            world.on_root(lambda: _conclude(fit, files, arguments.json))
    finally:
        signals.ignore()
    # A launcher may kill the rest when one rank exits with a status.
    world.barrier()
    return 0 if fit.complete else STOPPED_EARLY


def _conclude(fit: Fit, files: dict[str, Path], as_json: bool) -> None:
    """Print the outcome and then save it. If either fails, the other still keeps the answer."""
    try:
        print(fit.to_json() if as_json else fit, flush=True)
        for note in fit.notes if as_json else ():
            log.info("note: %s", note)
        for warning in fit.warnings if as_json else ():
            log.warning("%s", warning)
    finally:
        log.info("Wrote %s.", ", ".join(map(str, outcome.save(fit, files))))
