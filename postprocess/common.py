"""The command line that these scripts share."""

import argparse
import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from folder import Folder

import hpcsim
from hpcsim import Result
from hpcsim.cli import ClosedPipe, checked_stdout
from hpcsim.errors import HpcsimError


@contextmanager
def script() -> Iterator[None]:
    """Run the body of a script, and end any failure with one line and an exit status."""
    # numba and matplotlib make many objects and little garbage.
    gc.set_threshold(100_000)
    try:
        with checked_stdout():
            yield
    except ClosedPipe as error:
        sys.exit(error.exit_status)
    except (HpcsimError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
    except KeyboardInterrupt:
        sys.exit(130)
    gc.freeze()  # a last collection would only delay the exit


def parser(description: str | None, with_output: bool = False) -> argparse.ArgumentParser:
    """Make the parser of a script's result files, and optionally of its output folder."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("results", nargs="+", type=Path, metavar="RESULT.h5")
    if with_output:
        options.add_argument(
            "--output", type=Path, default="figures", metavar="FOLDER", help="default: figures"
        )
    return options


def load(paths: Sequence[Path]) -> list[Result]:
    return [hpcsim.load(path) for path in paths]


def run(draw: Callable[[Sequence[Result], Folder], None], description: str | None) -> None:
    """Run a script whose `draw` adds the figures of the results to a folder."""
    with script():
        arguments = parser(description, with_output=True).parse_args()
        folder = Folder(arguments.output)
        draw(load(arguments.results), folder)
        folder.write()
