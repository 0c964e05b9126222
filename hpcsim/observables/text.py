"""Format numbers, their errors and rows of cells as text for a terminal."""

import math
import re
import textwrap
from collections.abc import Callable
from typing import Any

from hpcsim.observables.fields import find

WIDTH = 100  # of a terminal
_DIGITS = 5
_ROUNDING = 1e-12
# An angle is the ratio of two components, so their rounding grows in it as the alignment weakens.
_ROUNDING_OF_ANGLES = 1e-6  # in degrees
_LONGEST_NAME = 30


def number(value: float, digits: int = _DIGITS) -> str:
    """Format a number to so many significant digits, and NaN as a dash."""
    if math.isnan(value):
        return "-"
    rounded = float(f"{value:.{digits}g}") + 0.0
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{rounded:.{max(digits, _DIGITS)}g}")


def with_error(value: float, error: float) -> str:
    """Format a value and its error, to the error's second digit and with at most six digits.

    The error is left out if five digits of the value hold.
    """
    if not (math.isfinite(value) and math.isfinite(error)):
        return number(value)
    if error < _ROUNDING and abs(value) <= 3 * error:
        return "0"
    size = math.floor(math.log10(max(abs(value), error)))
    if error < 0.5 * 10 ** (size + 1 - _DIGITS):
        return f"{value:#.{_DIGITS}g}".rstrip(".") if 1e-3 <= abs(value) < 1e4 else number(value)
    power = 0 if -3 <= size < _DIGITS else size
    last = max(int(f"{error:.1e}".partition("e")[2]) - 1, size - _DIGITS)
    decimals = max(0, power - last)
    value, error = (round(each / 10.0**power, decimals) + 0.0 for each in (value, error))
    both = f"{value:.{decimals}f} ± {error:.{decimals}f}"
    return f"({both})e{power}" if power else both


def printable(name: str) -> str:
    """Make a name from a user's file fit on one short line."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= _LONGEST_NAME else f"{name[:12]}…{name[13 - _LONGEST_NAME :]}"


def cell(name: str, value: Any, error: float = math.nan) -> str:
    """Format the value of the named field for a table, with its error if it has one."""
    if isinstance(value, str):
        return printable(value)
    if name == "strain" and value == 0:
        return "linear"
    if isinstance(value, bool | int):
        return str(value)
    if math.isnan(error):
        return number(value, 2 if name.endswith("_err") else find(name).digits)
    if abs(value) <= 3 * error < _ROUNDING_OF_ANGLES and find(name).unit == "deg":
        return "0"
    return with_error(value, error)


def wrapped(paragraph: str) -> str:
    return textwrap.fill(paragraph, WIDTH)


def aligned(rows: list[list[str]], justify: Callable[[str, int], str] = str.rjust) -> str:
    """Join rows of cells into lines whose columns line up."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(justify, row, widths)).rstrip() for row in rows)
