"""Run cards: from a YAML file or a Python mapping to a `Study`, or to one `InputError`.

    text → tree of strings → typed keys → Study

- `tree` parses the text, and remembers the line on which each key was typed.
- `values` reads single values, such as a count or a length with its unit.
- `section` declares keys, groups them, and reads sweeps and the tables that a card names.
- `particles`, `flows` and `schema` hold the keys of the particle, of the flow, and all others.
- `coefficients` holds those of a body that has no named shape.
- `mesh` holds those of a flow on a mesh.
- `resolve` checks the keys against each other, and writes the sweep out as cases.

This file has the card as a whole, the `Document`. A Python mapping is written out as YAML and then
takes the same road as a file, so both get the same checks and the result can store its card.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from itertools import count, islice
from typing import Any, Self

import numpy as np
import yaml

from hpcsim.card.flows import STRAIN_RANGE
from hpcsim.card.particles import MAX_ASPECT_RATIO, MAX_SIGMA, MAX_SPREAD, SHARE_RANGE, Particles
from hpcsim.card.resolve import particles_of, resolve
from hpcsim.card.schema import FRACTION_RANGE, MAX_PECLET, Card
from hpcsim.card.section import Sources, inside
from hpcsim.card.tree import (
    MAX_BYTES,
    MAX_DEPTH,
    MAX_VALUES,
    TOO_DEEP,
    TOO_MANY,
    KeyPath,
    Mistake,
    Tree,
    canonical_key,
    closest,
    read_text,
    shown,
)
from hpcsim.card.values import (
    INDEX_RANGE,
    Amount,
    angular_frequency,
    diffusivity,
    frequency,
    length,
    mass_concentration,
    number_and_unit,
    rate,
    seconds,
    temperature,
    viscosity,
    volume,
)
from hpcsim.model import units
from hpcsim.model.study import Study


def read_card(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Study:
    """Read the study in a YAML file, after applying overrides of the form `key.path=value`."""
    return Document.read(path, overrides).study()


def study_from_mapping(card: Mapping[str, Any]) -> Study:
    """Make the study from a mapping with a card's keys. A value of None counts as absent."""
    return Document.from_mapping(card).study()


def top_level_key(typed: str) -> str:
    """Return the usual spelling of a key at the top of a card, or refuse an unknown one."""
    name = canonical_key(typed)
    if name not in Card.key_names():
        raise Card.unknown(name).at("")
    return name


class Document:
    """A card as it was typed, from which studies are made.

    `tree` holds its keys as dicts, lists and strings. The section `fit`, if there is one, is kept
    apart in `fit`, since it is no part of a study.
    """

    def __init__(
        self, text: str, file: str | None, sources: Sources, overrides: Sequence[str] = ()
    ) -> None:
        self.text, self.sources, self.overrides = text, sources, tuple(overrides)
        self._typed = Tree(text, file)
        for override in overrides:
            self._typed.override(override)
        self.tree = dict(self._typed.root)
        self.fit = self.tree.pop("fit", None)

    @classmethod
    def read(cls, path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Self:
        """Read a card's file. The tables that it names are relative to its folder."""
        name = os.fspath(path)
        sources = Sources(os.path.dirname(os.path.expanduser(name)))
        return cls(read_text(name), name, sources, overrides)

    @classmethod
    def from_mapping(cls, card: Mapping[str, Any]) -> Self:
        """Make a card from a Python mapping.

        A value of None counts as absent, and tables are relative to the working directory.
        """
        text, arrays = render(card)
        return cls(text, None, Sources(arrays=arrays))

    @contextmanager
    def blame(self, *path: str | int) -> Iterator[None]:
        """Turn a `Mistake` under these keys into an `InputError` that names its file and line."""
        try:
            yield
        except Mistake as mistake:
            whole = mistake.under(*path)
            raise whole.at(self._typed.place(whole.path)) from None

    def study(self, tree: dict[str, Any] | None = None) -> Study:
        """Make the card's study, or that of an altered copy of its tree."""
        with self.blame():
            try:
                study = resolve(Card.read(self.tree if tree is None else tree), self.sources)
            except Mistake as mistake:
                if tree is not None or self.fit is None or "is missing" not in str(mistake):
                    raise
                hint = "This card has a fit section: `hpcsim fit` takes the rates from the data."
                raise Mistake(f"{mistake} {hint}", *mistake.path) from None
        return replace(study, card_text=self.text, overrides=self.overrides)

    def particles(self) -> Particles:
        """Read only what is suspended, which needs no rate on the card."""
        with self.blame():
            return particles_of(Card.read(self.tree), self.sources, [])


# From a Python mapping to the text of a card

MAX_ROWS = 10_000_000  # so that an endless generator is refused

Columns = dict[str, Any]


class _Dumper(yaml.SafeDumper):
    """A YAML writer that leaves numbers unquoted, although the tree holds them as strings."""

    def resolve(self, kind: type, value: Any, implicit: Any) -> Any:
        return super().resolve(kind, value, (False, False))

    def represent_str(self, text: str) -> Any:
        # Unquoted, a control character would spread the value over several lines.
        return self.represent_scalar(
            "tag:yaml.org,2002:str", text, None if text.isprintable() else '"'
        )


_Dumper.add_representer(str, _Dumper.represent_str)


def render(card: Mapping[str, Any]) -> tuple[str, dict[str, Columns]]:
    """Write a Python mapping as the text of a card.

    Arrays given as a `table` are too long for the text, which names each by a placeholder. They are
    returned beside it, by those placeholders.
    """
    values, characters = count(1), 0
    tables: dict[str, Columns] = {}

    def plain(value: Any, path: KeyPath, unit: str = "") -> Any:
        nonlocal characters
        if len(path) > MAX_DEPTH:
            raise Mistake(TOO_DEEP, *path[:1])
        if next(values) > MAX_VALUES:
            raise Mistake(TOO_MANY, *path[:1])
        if path[-1:] == ("table",) and not isinstance(value, str | os.PathLike):
            with inside(*path):
                columns = _columns(value)
            tables[name := _name(columns)] = columns
            return name
        value, unit = _without_unit(value, unit)
        if isinstance(value, Mapping):
            return {str(k): plain(v, (*path, str(k))) for k, v in value.items() if v is not None}
        if _is_plain_array(value):
            value = np.asarray(value)[()]
        if _is_list(value):
            return [plain(item, (*path, index), unit) for index, item in enumerate(value)]
        text = f"{_scalar(value, path)} {unit}" if unit else _scalar(value, path)
        characters += len(text.encode(errors="replace"))
        if characters > MAX_BYTES / 2:
            raise Mistake("the card is too long. Write long lists as ranges.", *path[:1])
        return text

    try:
        if not isinstance(card, Mapping):
            raise Mistake(f"a card is a mapping, not a {type(card).__name__}. Pass a dict.")
        return as_text(plain(card, ())), tables
    except Mistake as mistake:
        raise mistake.at("") from None


def _without_unit(value: Any, unit: str = "") -> tuple[Any, str]:
    """Split a quantity of pint or xarray into its numbers and its unit. Others keep `unit`."""
    if hasattr(value, "dims") and hasattr(value, "attrs"):  # xarray
        value, unit = value.data, str(value.attrs.get("units", unit)).removesuffix("dimensionless")
    if hasattr(value, "magnitude") and hasattr(value, "units"):  # from any registry of pint
        return value.magnitude, f"{value.units:D}".removesuffix("dimensionless")
    return value, "" if unit == "1" else unit


def _is_plain_array(value: Any) -> bool:
    """Whether the value can be taken as a numpy array with nothing lost.

    Most subclasses of arrays carry units or masks, which must not be dropped.
    """
    if isinstance(value, np.ndarray):
        return type(value) in (np.ndarray, np.matrix, np.memmap)
    return hasattr(value, "__array__") and getattr(value, "ndim", None) == 0


def _is_list(value: Any) -> bool:
    """Whether the value stands for a list in the card."""
    if isinstance(value, np.ndarray):
        return _is_plain_array(value)
    is_frame = hasattr(value, "columns")  # it would give its headers
    return isinstance(value, Iterable) and not (is_frame or isinstance(value, str | bytes))


def listed(items: Iterable[Any]) -> list[Any]:
    """Collect the items in a list, and refuse an iterator that seems to be endless."""
    found = list(islice(items, MAX_ROWS + 1))
    if len(found) > MAX_ROWS:
        raise Mistake(f"there are more than {MAX_ROWS:,} values. Give fewer.").at("")
    return found


def _columns(table: Any) -> Columns:
    """Turn what was given as a `table` into arrays by header.

    It may be a mapping, a data frame, a record array, times with gradients, or sizes alone.
    """
    if names := getattr(getattr(table, "dtype", None), "names", None):
        table = {name: table[name] for name in names}
    elif isinstance(table, tuple | list) and len(table) == 2 and np.ndim(_column(table[1])[0]) > 1:
        table = {"time": table[0], "gradient": table[1]}
    elif not (isinstance(table, Mapping) or hasattr(table, "columns")):
        table = {getattr(table, "name", None) or "size": table}
    columns = {}
    for name in getattr(table, "columns", table):
        array, unit = _column(table[name])
        if array.ndim == 0:
            raise Mistake("this is no table. Give a file's name, an array or a dict of arrays.")
        columns[f"{name} [{unit}]" if unit else str(name)] = array
    return columns


def _column(value: Any) -> tuple[Any, str]:
    """Turn one column of a table into an array and its unit."""
    value, unit = _without_unit(value)
    if isinstance(value, np.ndarray) and not _is_plain_array(value):
        raise Mistake(f"a {type(value).__name__} cannot be used here. Give a plain array.")
    if _is_list(value) and not hasattr(value, "__array__"):
        value = listed(value)
        if any(hasattr(item, "magnitude") for item in value):
            raise Mistake("a list of quantities cannot be used here. Give one, with an array.")
    try:
        return np.asarray(value), unit
    except ValueError:
        raise Mistake("the rows differ in length. Give a rectangular array.") from None


def _name(columns: Columns) -> str:
    """Make the placeholder that stands for a table's arrays in the card.

    Equal tables get the same one, so that their columns are known to belong together.
    """
    digest = hashlib.sha256()
    for name, array in columns.items():
        digest.update(f"{name}{array.shape}".encode())
        digest.update(repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
    return f"<arrays {digest.hexdigest()[:12]}>"


def as_text(tree: dict[str, Any]) -> str:
    """Write a tree of strings as the text of a card."""
    return yaml.dump(
        tree,
        Dumper=_Dumper,
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=MAX_BYTES,
    )


def _scalar(value: Any, path: KeyPath) -> str:
    """Write a single Python value as it would be typed, with all its digits."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, int | Fraction) and not -1e300 < value < 1e300:
        raise Mistake("the number is too large. Give a smaller one.", *path)
    if isinstance(value, Fraction):
        return repr(float(value))
    if isinstance(value, np.floating):  # `str` would follow numpy's print options
        short = np.format_float_scientific(value, unique=True)
        return repr(float(short))
    if isinstance(value, str | int | float | Decimal | np.integer):
        return str(value)
    kind = "None" if value is None else f"a {type(value).__name__}"
    raise Mistake(f"{kind} cannot be used here. Give a number, string, list or dict.", *path)


# The numbers of a card, which a fit reads and replaces

_QUANTITIES = (
    length,
    viscosity,
    temperature,
    rate,
    seconds,
    frequency,
    angular_frequency,
    mass_concentration,
    volume,
)
_DIMENSIONLESS_RANGES = {
    "lambda": (1, MAX_ASPECT_RATIO),
    "kappa": (1, MAX_ASPECT_RATIO),
    "volume_fraction": FRACTION_RANGE,
    "concentration": FRACTION_RANGE,
    "particle_index": INDEX_RANGE,
    "solvent_index": INDEX_RANGE,
    "share": SHARE_RANGE,
    "strain": STRAIN_RANGE,
    "std": (0, MAX_SPREAD),
    "sigma": (0, MAX_SIGMA),
}


@dataclass(frozen=True)
class Number:
    """One number of a card, with its place, its bounds, and the unit in which it was typed."""

    path: KeyPath
    value: float  # in `unit`, as are the bounds
    unit: str  # SI, or "" if it has none; a percentage counts as a fraction
    low: float
    high: float
    typed_unit: str = ""
    scale: float = 1.0  # value = offset + scale × the number typed
    offset: float = 0.0

    def amount(self, value: float) -> Amount:
        """Express a value in SI in the unit that the user chose."""
        return Amount((value - self.offset) / self.scale, self.typed_unit)

    def typed(self, value: float, digits: int = 15) -> str:
        """Write a value in SI as the user would type it."""
        return f"{self.amount(value).number:.{digits}g} {self.typed_unit}".strip()


def number_at(tree: Mapping[str, Any], dotted: str) -> Number:
    """Find the number at a path such as `particle.length` or `mixture.0.share`, counted from 0."""
    path, typed = _find(tree, dotted)
    name = next(key for key in reversed(path) if isinstance(key, str))
    try:
        amount, unit = number_and_unit(typed, "a number")
    except Mistake:
        has_keys = isinstance(typed, dict) and typed
        inner = f", such as {dotted}.{next(iter(typed))}" if has_keys else ""
        raise Mistake(f"{dotted} is {shown(typed)}. Name a key with one number{inner}.") from None
    if units.percentage_basis(unit) == "mass per volume":
        return Number(path, 10 * float(amount), "kg/m^3", 0, 1e3, unit, 10)
    if not unit or "%" in unit or unit in units.PERCENT:
        either_sign = name in (
            "rate",
            "flow",
            "gradient",
            "initial",
            "bretherton",
            "normal_stresslet",
        )
        default = (-MAX_PECLET, MAX_PECLET) if either_sign else (0, MAX_PECLET)
        scale = 0.01 if unit else 1.0
        low, high = _DIMENSIONLESS_RANGES.get(name, default)
        return Number(path, scale * float(amount), "", low, high, unit, scale)
    for quantity in (diffusivity,) if name == "rotational_diffusivity" else _QUANTITIES:
        offset, one = quantity.convert(0.0, unit), quantity.convert(1.0, unit)
        if offset is not None and one is not None:
            value, scale = offset + (one - offset) * float(amount), one - offset
            bounds = quantity.low, quantity.high
            return Number(path, value, quantity.si_unit, *bounds, unit, scale, offset)
    raise Mistake(f"{dotted} is {shown(typed)}, which is no physical quantity. Name another key.")


def _find(tree: Mapping[str, Any], dotted: str) -> tuple[KeyPath, Any]:
    """Follow a dotted path into the tree, and return its keys and what stands there."""
    path: KeyPath = ()
    found: Any = tree
    for part in dotted.replace("[", ".").replace("]", "").split("."):
        items = dict(enumerate(found)) if isinstance(found, list) else found
        key = int(part) if part.isdecimal() else canonical_key(part)
        if isinstance(items, str) or key not in items:
            guess = None if isinstance(items, str) else closest(part, map(str, items))
            hint = f"Did you mean '{guess}'?" if guess else "Give it a starting value there."
            raise Mistake(f"the card has no {shown(dotted)}. {hint}")
        path, found = (*path, key), items[key]
    return path, found


def replaced(tree: Any, changes: Mapping[KeyPath, Any]) -> Any:
    """Copy a tree with those paths set, or removed where the value is None.

    The branches that don't change are shared with the original.
    """
    for path, value in changes.items():
        tree = _with(tree, path, value)
    return tree


def _with(branch: Any, path: KeyPath, value: Any) -> Any:
    """Copy a branch with one path set or removed."""
    key, copy = path[0], branch.copy()
    if len(path) > 1:
        inner = copy.get(key, {}) if isinstance(copy, dict) else copy[key]
        copy[key] = _with(inner, path[1:], value)
    elif value is not None:
        copy[key] = value
    elif key in copy:
        del copy[key]
    return copy
