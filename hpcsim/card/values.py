"""Readers of a card's single values, such as counts, choices, times and lengths.

A reader takes what was typed and returns its meaning, or raises a `Mistake` that says what to write
instead. Values with a physical unit come back in SI.
"""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple, TypeVar

from hpcsim.card.tree import Mistake, closest, plain_spaces, shown
from hpcsim.model import units

T = TypeVar("T")
Reader = Callable[[Any], T]

ON = ("true", "yes", "on")
OFF = ("false", "no", "off", "none")

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_DECIMAL = rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})"
_NUMBER = re.compile(rf"([-+]?{_DECIMAL}(?:[eEdD][-+]?[0-9]{{1,4}})?) ?(.*)")
_DASHES = str.maketrans(dict.fromkeys("−‐‑‒–", "-"))


class Amount(NamedTuple):
    """A number and its unit, which a fit puts in the place of what was typed."""

    number: float
    unit: str

    def __str__(self) -> str:
        return f"{self.number:.15g} {self.unit}".strip()


def tidy(value: Any, wanted: str) -> str:
    """Return one value with plain minus signs and single spaces, and refuse a list or a section.

    `wanted` describes a good value for the message, here and in the readers below.
    """
    if isinstance(value, Amount):
        return str(value)
    if not isinstance(value, str):
        raise Mistake(f"{shown(value)} cannot be used here. Give {wanted}.")
    return " ".join(plain_spaces(value).translate(_DASHES).split())


def word(value: Any) -> str | None:
    """Put a value in lower case with hyphens, to compare it with a choice. A list gives None."""
    if not isinstance(value, str):
        return None
    return re.sub("[ _]", "-", unicodedata.normalize("NFKC", tidy(value, "")).casefold())


def not_understood(value: str, wanted: str) -> Mistake:
    """Make the complaint about an unreadable value, which names a stray comma if it has one."""
    if re.search(r"\d[,;]\s+\S", value):
        return Mistake(
            f"{shown(value)} looks like several values. Where a list is allowed, write [1, 2.5]."
        )
    if re.search(r",\d", value):
        return Mistake(
            f"{shown(value)} has a comma. Write a decimal point, no thousands separator, "
            "and a list as [1, 2.5]."
        )
    return Mistake(f"cannot read {shown(value)}. Give {wanted}.")


def number_and_unit(value: Any, wanted: str) -> tuple[Decimal, str]:
    """Split a value into its number, with every digit kept, and whatever follows it."""
    if isinstance(value, Amount):
        return Decimal(value.number), value.unit
    text = tidy(value, wanted)
    match = _NUMBER.fullmatch(text)
    if not match or "," in text or len(text) > 100:
        raise not_understood(text, wanted)
    return Decimal(re.sub("[dD]", "e", match[1])), match[2]


def within(amount: Any, low: float, high: float, value: str, unit: str = "") -> None:
    """Refuse an amount outside the limits. `value` is what was typed, for the message."""
    if not low <= amount <= high:
        if amount < 0 <= low:
            fault = "negative"
        elif amount < low:
            fault = "too small"
        else:
            fault = "too large"
        ends = [f"{end:,}" if isinstance(end, int) else f"{end:g}" for end in (low, high)]
        raise Mistake(
            f"{shown(str(value))} is {fault}. Give a value from {' to '.join(ends)}{unit}."
        )


def real(value: Any, wanted: str = "a number, such as 2.5 or 1e-4") -> float:
    """Read a number without a unit."""
    amount, unit = number_and_unit(value, wanted)
    if unit:
        raise not_understood(value, wanted)
    return float(amount) + 0.0


def between(low: float, high: float) -> Reader[float]:
    """Make a reader of numbers from `low` to `high`."""

    def read(value: Any) -> float:
        number = real(value)
        within(number, low, high, value)
        return number

    return read


def is_infinite(value: Any) -> bool:
    return (word(value) or "").removeprefix("+") in ("inf", ".inf", "infinity", "∞")


def text(value: Any) -> str:
    """Read a word or a name, as it was typed."""
    if not tidy(value, "one word or name"):
        return ""
    return str(value).strip()


def count(low: int, high: int) -> Reader[int]:
    """Make a reader of whole numbers from `low` to `high`. It takes `1e6` too."""

    def read(value: Any) -> int:
        amount, unit = number_and_unit(value, "a whole number")
        if unit:
            raise not_understood(value, "a whole number")
        if re.fullmatch(r"[1-9]\d{0,2}\.000", str(value).strip()):
            raise Mistake(f"{shown(value)} may mean thousands. Write it without the point.")
        if amount != amount.to_integral_value():
            raise Mistake(f"{shown(value)} is not a whole number. Round it.")
        within(amount, low, high, value)
        return int(amount)

    return read


def unless(words: tuple[str, ...], read: Reader[T]) -> Reader[T | None]:
    """Make a reader that gives None for any of these words, and otherwise calls `read`."""
    return lambda value: None if word(value) in words else read(value)


def choice(names: tuple[str, ...], synonyms: Mapping[str, str] | None = None) -> Reader[str]:
    """Make a reader of one of these names, which suggests the nearest to a misspelt one."""
    meanings = {name: name for name in names} | dict(synonyms or {})

    def read(value: Any) -> str:
        typed = word(value) or ""
        if typed in meanings:
            return meanings[typed]
        # A single letter is no likeness: the plane `xy` is seen along z, and not along y.
        guess = closest(typed, [name for name in meanings if len(name) > 1])
        hint = f"Did you mean '{meanings[guess]}'? " if guess else ""
        raise Mistake(f"{shown(value)} is not a choice. {hint}Choose from {', '.join(names)}.")

    return read


def fraction(low: float, high: float, doubtful_from: float = math.inf) -> Reader[float]:
    """Make a reader of a fraction, typed as `0.1%` or `0.001`.

    A bare number of `doubtful_from` or more is refused, as it may be a percentage without its sign.
    """
    wanted = "a percentage such as 0.1%, or a fraction such as 0.001"

    def read(value: Any) -> float:
        amount, unit = number_and_unit(value, wanted)
        if unit not in ("", *units.PERCENT):
            raise not_understood(value, wanted)
        share = float(amount / 100 if unit else amount)
        if not unit and share >= doubtful_from:
            raise Mistake(f"{shown(value)} may be a fraction or a percentage. Write it with '%'.")
        within(share, low, high, value, f" ({high:,.0%})")
        return share

    return read


def angle(value: Any) -> float:
    """Read an angle, and return it in radians. Degrees must be typed with their unit."""
    wanted = "an angle in radians, or in degrees as '45 deg'"
    amount, unit = number_and_unit(value, wanted)
    if unit.lower() in units.DEGREES:
        within(amount, -360, 360, value, " deg")
        return math.radians(amount) + 0.0
    if unit.lower() not in ("", *units.RADIANS):
        raise not_understood(value, wanted)
    if abs(amount) > 6.3:
        raise Mistake(f"{shown(value)} is more than a full turn in radians. For degrees add 'deg'.")
    return float(amount) + 0.0


_TERM = re.compile(rf"({_DECIMAL}(?:e[-+]?[0-9]{{1,3}})?) ?([a-z]*) ?")
# The forms of sbatch --time, but for its bare number of minutes.
_CLOCKS = (
    r"(?P<min>\d+):(?P<s>[0-5]?\d)",
    r"(?P<h>\d+):(?P<min>[0-5]?\d):(?P<s>[0-5]?\d)",
    r"(?P<d>\d+)-(?P<h>\d\d?)(?::(?P<min>[0-5]?\d)(?::(?P<s>[0-5]?\d))?)?",
)


def wall_time(value: Any) -> float:
    """Read a time on the clock, such as `1h30min` or `1:30:00`, and return it in seconds."""
    wanted = "a wall time such as 30s, 10min, 1h30min, 1:30:00 or 2-00:00:00"
    text = tidy(value, wanted).lower()
    number_and_unit(text, wanted)
    sign = -1 if text[0] == "-" else 1
    if text[0] in "+-":
        text = text[1:]
    clock = next(filter(None, (re.fullmatch(form, text) for form in _CLOCKS)), None)
    if clock:
        terms = [(amount, unit) for unit, amount in clock.groupdict("0").items()]
    else:
        terms = _TERM.findall(text) if not _TERM.sub("", text) else []
        if len(terms) == 1 and not terms[0][1]:
            terms = [(terms[0][0], "s")]
    sizes = [units.WALL_SECONDS.get(unit, Decimal(0)) for _, unit in terms]
    if not terms or not all(sizes) or sizes != sorted(set(sizes), reverse=True):
        raise not_understood(value, wanted)
    seconds = sign * float(
        sum(Decimal(amount) * units.WALL_SECONDS[unit] for amount, unit in terms)
    )
    within(seconds, 1e-9, 1e9, value, " seconds")
    return seconds


def memory(value: Any) -> float:
    """Read an amount of memory, such as `2GB`, and return it in bytes."""
    wanted = "an amount of memory such as 2GB, 500 MB or 4GiB"
    amount, unit = number_and_unit(value, wanted)
    if unit.lower() not in units.BYTES:
        raise not_understood(value, wanted)
    size = float(amount * units.BYTES[unit.lower()])
    within(size, 1e6, 1e15, value, " bytes, or add a unit as in 2GB")
    return size


def file_path(value: Any) -> str:
    """Read the path of a file. Only `~` is expanded."""
    tidy(value, "the path of a file")
    path = value.strip()
    if re.search(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]", path):
        raise Mistake(f"{shown(path)} has a control character. Use '/' between directories.")
    if path[0] in "“”„‘’":
        raise Mistake(f"{shown(path)} is in typographic quotes. Use straight ones, or none.")
    if re.search(r"\$[A-Za-z_{(]", path):
        raise Mistake(f"variables are not expanded in {shown(path)}. Write the path out.")
    if word(path) in (*ON, *OFF, "auto"):
        raise Mistake(f"{shown(path)} is not a file name. Give one, or leave the key out.")
    if os.path.basename(path) in ("", ".", "..", "~"):
        raise Mistake(f"{shown(path)} is a directory. Add a file name.")
    path = os.path.expanduser(path)
    if path.startswith("~"):
        raise Mistake(f"{shown(path)} names no home directory. Write ~/ for yours.")
    return path


# Values with physical units


@dataclass(frozen=True)
class Quantity:
    """A reader of one kind of physical quantity. It demands a unit, and returns SI."""

    kind: str
    si_unit: str
    low: float
    high: float
    examples: str

    def __call__(self, value: Any) -> float:
        amount, unit = number_and_unit(value, f"a {self.kind} such as {self.examples}")
        if not unit:
            if amount == 0 and self.low <= 0:
                return 0.0
            raise Mistake(f"{shown(value)} has no unit. Write it like {self.examples}.")
        converted = self.convert(float(amount), unit)
        if converted is None:
            raise Mistake(self._complaint(unit))
        converted = float(f"{converted:.15g}") + 0.0  # so that 0.1 µm is 100 nm to the last bit
        within(converted, self.low, self.high, value, f" {self.si_unit}")
        return converted

    def convert(self, amount: float, unit: str) -> float | None:
        """Convert an amount to SI, or return None if the unit is of another kind."""
        return units.convert(amount, unit, self.si_unit)

    def _complaint(self, unit: str) -> str:
        if self.si_unit == "1/s" and units.counts_turns(unit):
            return (
                f"{shown(unit)} measures turns or cycles, which leaves the {self.kind} open. "
                f"Give it in one over a time, like {self.examples}."
            )
        if self.si_unit in ("Hz", "rad/s"):
            return (
                f"{shown(unit)} is not a unit of {self.kind}. Give frequency in Hz, or "
                "angular_frequency in rad/s, which is 2π times as much."
            )
        return (
            f"{shown(unit)} is not a unit of {self.kind}. Write it like {self.examples}; "
            "letter case matters."
        )

    @property
    def limits(self) -> str:
        return f"{self.low:g} to {self.high:g} {self.si_unit}"


length = Quantity("length", "m", 1e-11, 1.0, "'120 nm' or '5 um'")
volume = Quantity("volume", "m^3", 1e-33, 1.0, "'2e4 nm^3' or '0.5 um^3'")
viscosity = Quantity("viscosity", "Pa s", 1e-6, 1e5, "'1.0 mPa s' or '1 cP'")
temperature = Quantity("temperature", "K", 50.0, 5000.0, "'25 degC' or '298 K'")
rate = Quantity("rate", "1/s", -1e15, 1e15, "'100 1/s'")
diffusivity = Quantity("diffusivity", "1/s", 1e-30, 1e15, "'17 1/s'")
frequency = Quantity("frequency", "Hz", 1e-30, 1e15, "'1 Hz'")
angular_frequency = Quantity("angular frequency", "rad/s", 1e-30, 1e15, "'10 rad/s'")
seconds = Quantity("time", "s", 0.0, 1e15, "'0.1 s' or '5 ms'")
density = Quantity("density", "kg/m^3", 1.0, 3e4, "'1.6 g/mL' or '1600 kg/m^3'")
contrast = Quantity("contrast", "1/m^2", -1e18, 1e18, "'3.3e-6 1/angstrom^2' or '3.3e10 1/cm^2'")
mass_concentration = Quantity("concentration", "kg/m^3", 1e-12, 3e4, "'2 mg/mL' or '0.5 wt%'")

INDEX_RANGE = (1.0, 5.0)
refractive_index = between(*INDEX_RANGE)

TIME_RANGE = (1e-12, 1e12)
MAX_FACTOR = 1e9  # of a protocol's rate over the card's
TIME_UNIT = "1/γ̇, unless a unit is given"


@dataclass(frozen=True)
class Scalable:
    """A time or a rate: in SI units if `has_unit`, and otherwise in units of the case's rate."""

    amount: float
    has_unit: bool
    typed: str

    def __str__(self) -> str:
        return self.typed


def _scalable(value: Any, quantity: Quantity, low: float, high: float) -> Scalable:
    """Read a time or a rate that may lack a unit. `low` and `high` limit a bare number."""
    wanted = f"a number, or a {quantity.kind} such as {quantity.examples}"
    unit = number_and_unit(value, wanted)[1]
    has_unit = any(character.isalpha() for character in unit)
    amount = quantity(value) if has_unit else real(value, wanted)
    if not has_unit or amount == 0:
        within(amount, low, high, value)
    return Scalable(amount, has_unit, " ".join(str(value).split()))


def time(value: Any, low: float = TIME_RANGE[0]) -> Scalable:
    """Read a time of the flow, with a unit or in units of 1/γ̇."""
    return _scalable(value, seconds, low, TIME_RANGE[1])


time_or_auto = unless(("auto",), time)
burn_in = unless(("auto",), lambda value: time(value, 0))


def step_rate(value: Any) -> Scalable:
    """Read the rate of a protocol's step, with a unit or as a multiple of the card's rate."""
    return _scalable(value, rate, -MAX_FACTOR, MAX_FACTOR)
