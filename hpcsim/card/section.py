"""What the sections of a card are made of: keys that read and describe themselves.

A `Section` is a class with one annotated field for each `Key`. Two kinds of value that many keys
share are here too: a sweep over several values, and a table in a data file.
"""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Annotated, Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, model_validator

from hpcsim.card.tree import Mistake, closest, shown
from hpcsim.card.values import (
    OFF,
    ON,
    Reader,
    T,
    between,
    choice,
    count,
    file_path,
    refractive_index,
    text,
    unless,
    word,
)
from hpcsim.errors import InputError

# A key that is both misspelt and misplaced is guessed only from a slip of a letter or two.
_LIKENESS_ELSEWHERE = 0.8


@dataclass(frozen=True)
class Key:
    """The declaration of a card key: how to read its value, and how to describe it.

    The validation, the signatures of the Python functions and the manual all come from it.
    """

    read: Reader[Any]
    meaning: str
    takes: str = ""  # its type in Python
    unit: str = ""
    default: str = ""  # in words, where the field's own default does not say it
    keys: "type[Section] | None" = None  # those under it

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return PlainValidator(self.read).__get_pydantic_core_schema__(Any, handler)


class Section(BaseModel):
    """A group of keys that stand together in a card, such as those under `particle`."""

    model_config = ConfigDict(defer_build=True, frozen=True)
    home: ClassVar[str] = ""  # where its keys belong, for messages; none if it only lends them

    @classmethod
    @cache
    def key_names(cls) -> list[str]:
        """List the section's keys, as they are typed."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def read(cls, value: Any) -> Self:
        """Read the section from its branch of the tree, and raise its first `Mistake`, if any."""
        try:
            return cls.model_validate(value)
        except ValidationError as failure:
            error = failure.errors()[0]
            if error["type"] == "missing":
                raise Mistake(f"the key is missing. Add it {cls.home}.", *error["loc"]) from None
            raise error["ctx"]["error"].under(*error["loc"]) from None

    def given(self, *names: str) -> list[str]:
        """List those of these keys that have a value."""
        return [name for name in names if getattr(self, name) is not None]

    def one_of(self, *names: str) -> str | None:
        """Return the one of these keys that has a value, or None. Two of them are refused."""
        given = self.given(*names)
        if len(given) > 1:
            raise Mistake(f"this cannot be mixed with {given[0]}. Remove one of them.", given[1])
        return given[0] if given else None

    @model_validator(mode="before")
    @classmethod
    def _has_known_keys(cls, value: Any) -> Any:
        known = cls.key_names()
        if not isinstance(value, dict):
            raise Mistake(
                f"{shown(value)} cannot be used here. "
                f"Give 'key: value' lines, indented, from {', '.join(known)}."
            )
        for key in value:
            if key not in known:
                raise cls.unknown(key)
        return value

    @classmethod
    def unknown(cls, key: str) -> Mistake:
        """Make the complaint about a key that this section doesn't have."""
        return Mistake(f"unknown key. {cls._suggestion(key)}", key)

    @classmethod
    def home_of(cls, key: str) -> str:
        """Say where in a card one of the section's keys belongs."""
        return cls.home

    @classmethod
    def _suggestion(cls, key: str) -> str:
        """Advise on an unknown key, which may be misplaced, misspelt, or both."""
        key, own, homes = key.rpartition(".")[2], cls.key_names(), _homes()
        if key in homes and key not in own:
            return f"Put '{key}' {' or '.join(homes[key])}."
        if guess := closest(key, own):
            return f"Did you mean '{guess}'?"
        if guess := closest(key, homes, _LIKENESS_ELSEWHERE):
            return f"Did you mean '{guess}'? It belongs {' or '.join(homes[guess])}."
        return f"The keys here are {', '.join(own)}."


def sections(base: type[Section] = Section) -> list[type[Section]]:
    """List every kind of section once, though one may have several bases."""
    found = (each for section in base.__subclasses__() for each in (section, *sections(section)))
    return list(dict.fromkeys(found))


def _homes() -> dict[str, list[str]]:
    """Find the places in a card where each key may stand."""
    homes: dict[str, list[str]] = {}
    for section in sections():
        for name in section.key_names() if section.home else ():
            homes.setdefault(name, []).append(section.home_of(name))
    return {name: sorted(places) for name, places in homes.items()}


@contextmanager
def inside(*path: str | int) -> Iterator[None]:
    """Put these keys before the path of any `Mistake` that is raised in the block."""
    try:
        yield
    except Mistake as mistake:
        raise mistake.under(*path) from None


def under(key: str | int, read: Reader[T], value: Any) -> T:
    """Read a value, and blame any `Mistake` on that key or list position."""
    with inside(key):
        return read(value)


def several(read: Reader[T], wanted: str) -> Reader[tuple[T, ...]]:
    """Make a reader of a list with at least one item."""

    def read_all(value: Any) -> tuple[T, ...]:
        if not isinstance(value, list) or not value:
            raise Mistake(f"this is not a list with something in it. Give {wanted}.")
        return tuple(under(index, read, item) for index, item in enumerate(value))

    return read_all


def three(read: Reader[T], wanted: str) -> Reader[tuple[T, ...]]:
    """Make a reader of a list of exactly three items."""

    def read_all(value: Any) -> tuple[T, ...]:
        if not isinstance(value, list) or len(value) != 3:
            raise Mistake(f"this is not a list of three. Give {wanted}.")
        return several(read, wanted)(value)

    return read_all


def switch(section: type[Section]) -> Reader[Section | None]:
    """Make a reader of a section that may be `true`, for its defaults, or `false`, for None."""

    def read(value: Any) -> Section:
        if word(value) in ON:
            return section.read({})
        if not isinstance(value, dict):
            keys = ", ".join(section.key_names())
            raise Mistake(f"{shown(value)} cannot be used here. Give true, false or keys: {keys}.")
        return section.read(value)

    return unless(OFF, read)


# Sweeps: one value, a list or a range

MAX_CASES = 10_000
TOO_MANY_CASES = f"the sweep has more than {MAX_CASES:,} cases. Use fewer values, or several cards."

# In a sweep of kappa, None stands for the word `lambda`.
Value = float | None


def rounded(value: float) -> float:
    """Round to 12 digits, so that a computed value is the same float as a typed one."""
    return float(f"{value:.12g}")


@dataclass(frozen=True)
class Listed:
    """A sweep over the values that were typed, in their order."""

    items: tuple[Value, ...]

    def values(self, lam: float = math.nan) -> list[float]:
        """List the values, with `lam` in the place of the word `lambda`."""
        return [lam if item is None else item for item in self.items]


@dataclass(frozen=True)
class Range:
    """A sweep between two ends, with either a number of points or a step."""

    start: Value
    stop: Value
    points: int | None
    step: float | None
    logarithmic: bool

    def values(self, lam: float = math.nan) -> list[float]:
        """List the values from `start` to `stop`, with `lam` in the place of the word `lambda`."""
        start, stop = Listed((self.start, self.stop)).values(lam)
        low, high = sorted((start, stop))
        if self.points is not None:
            shares = [i / (self.points - 1) for i in range(1, self.points - 1)]
            inner = [
                low * (high / low) ** share if self.logarithmic else low + (high - low) * share
                for share in shares
            ]
        else:
            inner = self._steps(low, high)
        if low < 0 < high:  # a range through rest must not miss it by rounding
            inner = [value if abs(value) > 1e-12 * (high - low) else 0.0 for value in inner]
        values = [low, *(min(max(rounded(value), low), high) for value in inner), high]
        if self.has_typed_ends and low < high and len(set(values)) < len(values):
            raise Mistake("the values agree to 12 digits. Widen the range, or use fewer.")
        return values if start <= stop else values[::-1]

    @property
    def has_typed_ends(self) -> bool:
        """Whether both ends are numbers, so that the values don't depend on λ."""
        return self.start is not None and self.stop is not None

    def _steps(self, low: float, high: float) -> list[float]:
        """List the values between the ends, one `step` apart."""
        assert self.step is not None
        steps = (high - low) / self.step
        if steps > MAX_CASES:
            raise Mistake(TOO_MANY_CASES)
        if self.has_typed_ends and not math.isclose(steps, round(steps), rel_tol=1e-9):
            raise Mistake(
                f"steps of {self.step:g} from {low:g} miss {high:g}. "
                "Change the step or an end, or give 'points'."
            )
        return [low + i * self.step for i in range(1, math.ceil(steps * (1 - 1e-9)))]


Sweep = Listed | Range
_spacing = choice(("linear", "log"), {"lin": "linear", "logarithmic": "log"})


class RangeKeys(Section):
    """The keys of a range, as in `{from: 1, to: 10, points: 5}`."""

    home = "in a range"
    start: Any = Field(alias="from")
    to: Any
    points: Annotated[int | None, Key(count(2, MAX_CASES), "How many values")] = None
    step: Any = None
    spacing: Annotated[str, Key(_spacing, "Or `log`")] = "linear"


def _range(value: Any, read: Reader[Value], read_step: Reader[float]) -> Sweep:
    """Read a range. It is written out at once, unless an end is the word `lambda`."""
    keys = RangeKeys.read(value)
    start, stop = under("from", read, keys.start), under("to", read, keys.to)
    if (keys.points is None) == (keys.step is None):
        raise Mistake("a range takes either 'points' or 'step'. Give one of them.")
    logarithmic = keys.spacing == "log"
    if keys.step is not None and logarithmic:
        raise Mistake("a logarithmic range has no constant step. Give 'points'.", "step")
    if math.inf in (start, stop):
        raise Mistake("a range cannot reach inf. Write a list, with inf as an item.")
    if start == stop:
        raise Mistake("'from' and 'to' are equal. Change one, or give a single value.")
    ends = Listed((start, stop)).values(lam=1)
    if logarithmic and min(ends) <= 0 <= max(ends):
        raise Mistake("a logarithmic range cannot reach or cross 0. Write a list.")
    step = None if keys.step is None else abs(under("step", read_step, keys.step))
    if step == 0:
        raise Mistake("a step of 0 leads nowhere. Give a positive one.", "step")
    found = Range(start, stop, keys.points, step, logarithmic)
    return Listed(tuple(found.values())) if found.has_typed_ends else found


def sweep(read: Reader[Value], read_step: Reader[float] | None = None) -> Reader[Sweep]:
    """Make a reader of one value, a list or a range, each of whose values is read by `read`."""

    def read_sweep(value: Any) -> Sweep:
        if isinstance(value, dict):
            return _range(value, read, read_step or between(1e-12, 1e12))
        if not isinstance(value, list):
            return Listed((read(value),))
        if not value:
            raise Mistake("the list is empty. Give at least one value.")
        if len(value) > MAX_CASES:
            raise Mistake(TOO_MANY_CASES)
        items: dict[Value, None] = {}
        for index, typed in enumerate(value):
            item = under(index, read, typed)
            if item in items:
                raise Mistake(f"{shown(typed)} repeats a value in the list. Remove it.", index)
            items[item] = None
        return Listed(tuple(items))

    return read_sweep


# The tables that a card names


def _blocks(value: Any) -> str | tuple[str, ...]:
    return several(text, "names or numbers")(value) if isinstance(value, list) else text(value)


def _where(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise Mistake(f"{shown(value)} cannot be used here. Write it like {{Sample: A}}.")
    return value


class TableKeys(Section):
    """The keys that may stand beside any `table`, and say how to read its file."""

    table: Annotated[
        str | None, Key(file_path, "A data file, relative to the card; in Python, arrays")
    ] = None
    block: Annotated[
        Any, Key(_blocks, "Which table or sheet to read: a number or name, a list, or `all`")
    ] = None
    where: Annotated[
        Any, Key(_where, "Rows to keep: a header with a value, a list, or `min` and `max`")
    ] = None
    decimal: Annotated[
        str | None, Key(text, "The decimal mark: `point` or `comma`", default="detected")
    ] = None
    encoding: Annotated[
        str | None, Key(text, "The text's encoding, such as `cp1252`", default="detected")
    ] = None

    def check_has_table(self, *own_keys: str) -> None:
        """Refuse these keys and the section's `own_keys` if no table is named."""
        if self.table is None and (stray := self.given(*own_keys, *TableKeys.key_names())):
            raise Mistake("this describes a table, but there is none. Remove it.", stray[0])


@dataclass
class Sources:
    """The tables that a card names: files beside it, or arrays from Python.

    Each is read once, however often a fit resolves the card.
    """

    folder: str = ""
    arrays: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by placeholder
    _read: dict[str, Any] = field(default_factory=dict)

    def read(
        self, reader: Callable[..., Any], keys: TableKeys, own_keys: list[str], **more: str
    ) -> Any:
        """Read the table that `keys` names, by a reader of `tables` that takes `own_keys`."""
        from hpcsim import tables

        assert keys.table is not None
        options = {name: getattr(keys, name) for name in keys.given(*own_keys)} | more
        common = {name: getattr(keys, name) for name in keys.given(*TableKeys.key_names())}
        request = repr((reader.__name__, options, common))
        if request not in self._read:
            name = common.pop("table")
            data = self.arrays.get(name) or os.path.join(self.folder, name)
            try:
                self._read[request] = reader(tables.Source(data, **common), **options)
            except InputError as error:
                raise Mistake(str(error), "table") from None
        return self._read[request]


def refractive_indices(value: Any) -> tuple[float, ...]:
    """Read one refractive index or three, as three."""
    if isinstance(value, list):
        wanted = "one index, or three: along the short, middle and long axis"
        return three(refractive_index, wanted)(value)
    return (refractive_index(value),) * 3
