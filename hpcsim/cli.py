"""The command line: it parses, prints and sets the exit status."""

import argparse
import difflib
import gc
import importlib
import logging
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from hpcsim.driver.launcher import launched
from hpcsim.driver.signals import StopSignals
from hpcsim.errors import HpcsimError, InputError
from hpcsim.version import __version__

_COMMANDS = {
    "run": "run the walkers, or resume them (the default command)",
    "check": "validate a card; print its cases, steps and cost",
    "solve": "compute the same cases with the spectral solver",
    "show": "print a result, finished or not",
    "plot": "draw results as PDF and PNG",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpcsim",
        usage="%(prog)s [run | check | solve] CARD.yaml [options]\n"
        "       %(prog)s {show | plot} RESULT.h5 [options]",
        description="Orientation and rheology of Brownian ellipsoids in linear flows.",
        epilog="'hpcsim COMMAND --help' lists the options, such as --output, --set and --fresh. "
        "Exit status: 0 done, 2 bad input, 75 stopped early with a checkpoint, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"hpcsim {__version__}")
    group = parser.add_subparsers(dest="command", required=True, prog="hpcsim", metavar="COMMAND")
    commands = {
        name: group.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _COMMANDS.items()
    }
    for name in ("run", "check", "solve"):
        add = commands[name].add_argument
        add("card", metavar="CARD.yaml")
        add("--output", metavar="FILE", help="the result file, in place of the card's")
        add(
            "--set",
            action="extend",
            nargs="+",
            default=[],
            metavar="KEY=VALUE",
            help="replace a key of the card, as in particle.lambda=5",
        )
        if name != "check":
            add("--fresh", action="store_true", help="move an earlier result aside and start anew")
    commands["show"].add_argument("result", metavar="RESULT.h5")
    formats = commands["show"].add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true", help="every field, in full precision")
    formats.add_argument("--csv", action="store_true", help="a row for each case")
    add = commands["plot"].add_argument
    add("results", metavar="RESULT.h5", nargs="+")
    add("--kind", help="one kind of figure; by default, the quick ones that suit the data")
    add("--output", metavar="STEM", help="start of the file names; by default, the first result's")
    return parser


def _parse(words: list[str]) -> argparse.Namespace:
    if words and words[0] not in (*_COMMANDS, "-h", "--help", "--version"):
        guess = difflib.get_close_matches(words[0], _COMMANDS, n=1)
        if guess and "." not in words[0] and not os.path.exists(words[0]):
            raise InputError(f"'{words[0]}' is neither a command nor a card. Try '{guess[0]}'.")
        words = ["run", *words]
    # In `--set a=1 CARD.yaml`, the card is not one more setting.
    for position, word in enumerate(words[2:], start=2):
        if "=" not in word and word.endswith((".yaml", ".yml")) and "=" in words[position - 1]:
            words.insert(1, words.pop(position))
            break
    return _parser().parse_args(words)


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        label = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return label + record.getMessage()


def _set_up_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("hpcsim")
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


def main(words: Sequence[str] | None = None) -> int:
    started = time.monotonic()
    rank = launched()[2]
    # Ranks are the parallelism. A pool of BLAS threads in each would only fight for their cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    _set_up_output()
    try:
        words = list(sys.argv[1:] if words is None else words)
        if rank and {"-h", "--help", "--version"} & set(words):
            return 0
        arguments = _parse(words)
        if arguments.command in ("run", "solve"):
            # Listen before the slow imports: a signal may come at any time.
            signals = StopSignals()
            signals.listen()
            from hpcsim.commands import compute

            status = compute.main(arguments, signals, started)
            gc.freeze()  # a last collection would only delay the exit
            return status
        if rank == 0:
            importlib.import_module(f"hpcsim.commands.{arguments.command}").main(arguments)
        return 0
    except HpcsimError as error:
        if rank == 0:
            logging.getLogger(__name__).error("%s", error)
        else:
            # A launcher may kill every rank when the first fails. Let rank 0 speak before that.
            time.sleep(2)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
