"""The command line: it parses the words, calls a command, reports errors and sets the status.

What each command does is in commands.py. Nothing here imports numpy, so `--help` is quick.
"""

import argparse
import difflib
import gc
import io
import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any, NoReturn, TextIO, cast

from hpcsim import errors
from hpcsim.driver import launcher
from hpcsim.driver.launcher import THREAD_VARIABLES, StopSignals, launched
from hpcsim.errors import HpcsimError, InputError
from hpcsim.version import __version__

_COMMANDS = {
    "run": "compute a card by its method, the walkers by default, or resume it (the default)",
    "check": "validate a card; print its cases, steps and cost",
    "solve": "compute the same cases with the spectral solver",
    "fit": "fit the keys that a card names to measured data",
    "show": "print a result, finished or not",
    "plot": "draw results as PDF and PNG, or as SVG",
    "read": "print the tables, columns and units found in a data file",
    "example": "write a commented card, or list the examples",
    "help": "list the commands, or the options of one",
}
# These run on every rank, by these functions of `commands`. The rest run on rank 0 alone.
_PARALLEL = {"run": "run", "solve": "run", "fit": "fit"}
_RUN_OUTPUT = "the result file, in place of the card's"
_FIT_OUTPUT = (
    "a card (.yaml), report (.json), figure (.pdf, .png, .svg) or table (.csv); "
    "any other name is the start of all of them"
)
_VIEW = "the direction of the beam, in place of the card's: x, y, z, flow, gradient or vorticity"
_LIST_OPTIONS = ("--set", "--columns", "--label")
_FILE_SUFFIXES = (".yaml", ".yml", ".h5", ".hdf5")


class _Parser(argparse.ArgumentParser):
    """A parser that raises an `InputError` where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    """Build the parser of all commands and their options."""
    parser = _Parser(
        prog="hpcsim",
        usage="%(prog)s [run | check | solve | fit] CARD.yaml [options]\n"
        "       %(prog)s {show | plot} RESULT.h5 [options]\n"
        "       %(prog)s {read FILE | example [NAME] | help [COMMAND]}",
        description="Orientation and rheology of Brownian particles in flow.",
        epilog="'hpcsim help COMMAND' lists the options, such as --output, --set and --fresh. "
        "Exit status: 0 done, 2 bad input, 75 stopped early with a checkpoint, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"hpcsim {__version__}")
    group = parser.add_subparsers(dest="command", required=True, prog="hpcsim", metavar="COMMAND")
    commands = {
        name: group.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _COMMANDS.items()
    }

    def add_list(command: str, flag: str, metavar: str, text: str) -> None:
        commands[command].add_argument(
            flag, action="extend", nargs="+", default=[], metavar=metavar, help=text
        )

    for name in ("run", "check", "solve", "fit"):
        add = commands[name].add_argument
        add("card", metavar="CARD.yaml")
        add("--output", metavar="FILE", help=_FIT_OUTPUT if name == "fit" else _RUN_OUTPUT)
        add_list(name, "--set", "KEY=VALUE", "replace a key of the card, as in particle.lambda=5")
        if name in ("run", "solve"):
            add("--fresh", action="store_true", help="move an earlier result aside and start anew")
    commands["fit"].add_argument("--json", action="store_true", help="the report, in SI units")

    add = commands["show"].add_argument
    add("result", metavar="RESULT.h5")
    formats = commands["show"].add_mutually_exclusive_group()
    formats.add_argument("--json", action="store_true", help="every field, in full precision")
    formats.add_argument("--csv", action="store_true", help="a row for each case")
    formats.add_argument("--vtk", metavar="FILE", help="write a mesh or paths, for ParaView")
    formats.add_argument("--sasview", metavar="FILE.dat", help="write the patterns, for SasView")
    add("--series", action="store_true", help="the curves: a row for each case and time")
    add_list("show", "--columns", "FIELD", "only these fields, as in eta_total,order_parameter")
    add("--angles", action="store_true", help="the distributions of the projected angles")
    add("--scattering", action="store_true", help="the patterns: a row for each q and azimuth")
    add("--components", action="store_true", help="a row for each component of a sample")
    add("--provenance", action="store_true", help="the card, seed, version, commit and date")
    add("--units", action="store_true", help="put the units in the CSV's header")

    add = commands["plot"].add_argument
    add("results", metavar="RESULT.h5", nargs="+")
    add("--kind", help="one kind of figure; by default, the quick ones that suit the data")
    add("--output", metavar="STEM", help="start of the file names, or a .pdf, .png or .svg file")
    add("--bare", action="store_true", help="leave out titles and footnotes, and print their text")
    add_list("plot", "--label", "TEXT", "a name in the legend for each result")
    add(
        "--against", metavar="FIELD", help="the rate axis: peclet, shear_over_diffusion, shear_rate"
    )

    for name in ("show", "plot"):
        commands[name].add_argument("--view", metavar="AXIS", help=_VIEW)

    add = commands["read"].add_argument
    add("file", metavar="FILE")
    add("--json", action="store_true", help="every table in full, as in the file")
    add("--decimal", choices=("point", "comma"), help="the mark, where the numbers leave it open")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1252")

    add = commands["example"].add_argument
    add("name", metavar="NAME", nargs="?")
    add("--output", metavar="FILE", help="where to write the card; by default, NAME.yaml")

    commands["help"].add_argument("topic", metavar="COMMAND", nargs="?")
    return parser


def _suggest_command(word: str) -> str | None:
    """Return the command that a misspelt word is closest to, if one is close."""
    return next(iter(difflib.get_close_matches(word, _COMMANDS, n=1)), None)


def _files_first(words: list[str]) -> list[str]:
    """Move file names that follow a list of values to the front of the words.

    In `--set a=1 CARD.yaml` or `--label A B a.h5 b.h5`, the files do not belong to the list.
    """
    files: list[str] = []
    rest: list[str] = []
    option = ""
    for word in words:
        if word.startswith("--"):
            option = word
        is_file = word.lower().endswith(_FILE_SUFFIXES) and "=" not in word
        if is_file and option in _LIST_OPTIONS and rest[-1] != option:
            files.append(word)
        else:
            rest.append(word)
    return [*files, *rest] if rest and rest[0].startswith("-") else words


def _parse(words: list[str]) -> argparse.Namespace:
    """Parse the words of a command line. Without a command, they are those of `run`."""
    if words and words[0] not in (*_COMMANDS, "-h", "--help", "--version"):
        guess = _suggest_command(words[0])
        if guess and "." not in words[0] and not os.path.exists(words[0]):
            raise InputError(f"'{words[0]}' is neither a command nor a card. Try '{guess}'.")
        words = ["run", *words]
    parser = _parser()
    arguments = parser.parse_args([*words[:1], *_files_first(words[1:])])
    if arguments.command == "help":
        topic = arguments.topic
        if topic and topic not in _COMMANDS:
            guess = _suggest_command(topic)
            advice = f"Try '{guess}'." if guess else f"The commands are {', '.join(_COMMANDS)}."
            raise InputError(f"there is no command '{topic}'. {advice}")
        parser.parse_args([topic, "--help"] if topic else ["--help"])
    if arguments.command == "show":
        arguments.columns = " ".join(arguments.columns).replace(",", " ").split()
    return arguments


class _Lines(logging.Formatter):
    """Formats the log as plain lines, with "warning:" or "error:" before those that are one."""

    def format(self, record: logging.LogRecord) -> str:
        label = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return label + record.getMessage()


def _set_up_output() -> None:
    """Send the log to the standard error, and escape what a stream cannot encode."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("hpcsim")
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines())
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


class ClosedPipe(HpcsimError):
    """The reader of the standard output has gone, as `head` does. That needs no message."""


class _Checked:
    """A stream that raises an `HpcsimError` when it cannot be written to."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            return self._stream.write(text)
        except OSError as error:
            raise self._give_up(error) from None

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            raise self._give_up(error) from None

    def _give_up(self, error: OSError) -> HpcsimError:
        """Discard all further output, and return the error to raise."""
        # What is still in the buffer would fail again as Python exits.
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())
        kind = ClosedPipe if isinstance(error, BrokenPipeError) else HpcsimError
        return kind(f"cannot write the standard output: {error.strerror}. It is incomplete.")


@contextmanager
def checked_stdout() -> Iterator[None]:
    """Raise an `HpcsimError` unless all that the block prints arrives."""
    with ExitStack() as stack:
        stream = sys.stdout or stack.enter_context(open(os.devnull, "w"))
        if isinstance(getattr(stream, "buffer", None), io.FileIO):
            # Under `python -u`, the part of a text that did not fit on the disk is lost silently.
            stream = stack.enter_context(
                open(stream.fileno(), "w", 1, stream.encoding, stream.errors, closefd=False)
            )
        checked = _Checked(stream)
        stack.enter_context(redirect_stdout(cast(TextIO, checked)))
        stack.callback(checked.flush)
        yield


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of this process, and return its exit status."""
    status = _run(words)
    launcher.report_status(status)
    return status


def _run(words: Sequence[str] | None) -> int:
    """Run a command line, and turn any expected failure into a message and an exit status."""
    started = time.monotonic()
    # Imports make many objects and little garbage, and collecting it costs a tenth of their time.
    gc.set_threshold(100_000)
    rank = launched().rank
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    _set_up_output()
    errors.on_command_line = True
    try:
        with checked_stdout():
            return _dispatch(list(sys.argv[1:] if words is None else words), rank, started)
    except ClosedPipe as error:
        return error.exit_status
    except HpcsimError as error:
        if rank == 0:
            logging.getLogger(__name__).error("%s", error)
        else:
            # A launcher may kill every rank when the first fails. Let rank 0 speak before that.
            time.sleep(2)
        return error.exit_status
    except MemoryError:
        logging.getLogger(__name__).error(
            "out of memory. Any checkpoint is untouched. Allow more memory, or ask for fewer cases "
            "or recorded times."
        )
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        errors.on_command_line = False


def _dispatch(words: list[str], rank: int, started: float) -> int:
    """Parse the words, and call their command on the ranks that take part in it."""
    if rank and ({"-h", "--help", "--version"} & set(words) or words[:1] == ["help"]):
        return 0
    arguments = _parse(words)
    if arguments.command in _PARALLEL:
        # Listen before the slow imports: a signal may come at any time.
        signals = StopSignals()
        signals.listen()
        from hpcsim import commands

        status = getattr(commands, _PARALLEL[arguments.command])(arguments, signals, started)
        gc.freeze()  # a last collection would only delay the exit
        return status
    if rank == 0:
        from hpcsim import commands

        getattr(commands, arguments.command)(arguments)
    return 0
