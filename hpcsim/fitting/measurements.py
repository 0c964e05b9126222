"""The measured curves of a fit, read from tables and converted to SI units.

The axis and the measured fields are the columns that a data set names, or else those with the
usual headers. Each field becomes a `Series`, and those of one item of `fit.data` make a
`DataSet`.
"""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from hpcsim.errors import counted
from hpcsim.fitting.keys import DataKeys
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.units import factor, split
from hpcsim.observables.fields import FIELDS, MEASURED, canonical, find, unit_of
from hpcsim.tables import Source, selection
from hpcsim.tables.selection import NoColumnError
from hpcsim.tables.table import Column, Table, TableError, listed, plain, quoted, scale_to, visible

POSITIONS = ("x", "y", "z", "distance")
# What a field is measured against, and the unit that the model takes it in.
AXES = {
    "shear_rate": "1/s",
    "angular_frequency": "rad/s",
    "frequency": "rad/s",
    "time": "s",
    "peclet": "",
    "shear_over_diffusion": "",
    **dict.fromkeys(POSITIONS, "m"),
}
# Along these axes the flow changes. Along the others, each row is a test of its own.
_WITHIN_A_FLOW = ("time", *POSITIONS)
_POSITION_HEADERS = {
    **{axis: f"{axis}|{axis}(?:position|pos|coordinate)|(?:position|pos){axis}" for axis in "xyz"},
    "distance": "distance|arclength",
}
# The units of what a fit reads besides the fields of a result.
_OTHER_UNITS = dict.fromkeys(("q", "qx", "qy", "qz", "suspension_intensity"), "1/m") | {
    "time": "s",
    **dict.fromkeys(POSITIONS, "m"),
    "azimuth": "deg",
    "intensity": "m^3",
}
VISCOSITY, SHEAR_STRESS = "suspension_viscosity", "suspension_stress_xy"
# Fields that follow from others, which an instrument often lists as well. They are fitted unasked
# only if a table has nothing else, and then only the first of each group.
_DERIVED = (
    ("complex_modulus", "complex_viscosity"),
    ("phase_angle",),
    ("retardance", "transmission"),
)
_ORDER_SYMBOL = "s2?|p2"
_MEASURES_OF_ORDER = (
    "order_parameter, which is about the direction of alignment; order_parameter_x, _y or _z, "
    "about a fixed axis; or anisotropy with a `view`, such as `view: gradient` for a Couette cell"
)
# Headers that do not settle a meaning unless they have a unit, and what they may mean.
_AMBIGUOUS = {
    f"{_ORDER_SYMBOL}|hermans?order.*": _MEASURES_OF_ORDER,
    "γ|ɣ": "a rate or a strain",
    "sd": "γ̇/D or a standard deviation",
}

_ASSUMED = Caveat(
    "column assumed",
    "{name}: {header} is taken for {field}. It may mean {meanings}. Say which with `columns`, as "
    "in `columns: {{{field}: {column}}}`.",
)


Assigned = tuple[str, Column, dict[str, Column]]


def si_unit(name: str) -> str:
    """Return the unit in which results give this field or axis."""
    return _OTHER_UNITS.get(canonical(name)) or unit_of(canonical(name))


def _usual_column(table: Table, field: str) -> Column | None:
    """Find the column that has one of a field's usual headers, trying the surest first."""
    for tier, pattern in enumerate(FIELDS[field].headers):
        found = selection.matching(table, pattern)
        if field in (VISCOSITY, SHEAR_STRESS) and tier:
            found = [column for column in found if column.unit]  # else it may be dimensionless
        if found:
            return selection.only(found, f"columns.{field}")
    return None


def _axis(table: Table, names: tuple[str, ...]) -> tuple[str, Column] | None:
    """Find the first of these axes whose column varies, and return its name and column.

    Instruments also list the rates and frequencies that a test does not sweep.
    """
    for name in names:
        column = _usual_column(table, name)
        if column and (len(table.lines) == 1 or len(set(column.cells) - {None}) > 1):
            return name, column
    return None


def _position_axes(table: Table) -> list[tuple[str, Column]]:
    """Find the position that varies in a table, if any, and ask if there are several."""
    found = [
        (name, column)
        for name, pattern in _POSITION_HEADERS.items()
        for column in selection.matching(table, pattern)
        if len(table.lines) == 1 or len(set(column.cells) - {None}) > 1
    ]
    if len(found) > 1:
        name, column = found[0]
        raise TableError(
            f"{listed(column.label for _, column in found)} each give a position. If the rows "
            f"lie along one line, name one, as in `columns: {{{name}: {visible(column.name)}}}`. "
            "If they are a picture, pick a line of it with `where`."
        )
    return found


def _fields(table: Table, axis: str, has_view: bool) -> dict[str, Column]:
    """Find the columns of the fields that can be fitted against this axis, by their headers."""
    names = [name for name in MEASURED if find(name).needs_oscillation == ("frequency" in axis)]
    direct = [name for name in names if not any(name in group for group in _DERIVED)]
    found = {name: column for name in direct if (column := _usual_column(table, name))}
    for group in () if found else _DERIVED:
        for name in group:
            if name in names and (column := _usual_column(table, name)):
                found[name] = column
                break
    # Viscosity and stress are one measurement, and only the stress is defined at rest.
    if VISCOSITY in found and SHEAR_STRESS in found:
        del found[VISCOSITY if axis in _WITHIN_A_FLOW else SHEAR_STRESS]
    if "order_parameter" in found:
        # The two are one measurement as well, and only the anisotropy depends on a view.
        if not has_view:
            found.pop("anisotropy", None)
        elif "anisotropy" in found or selection.matching(table, _ORDER_SYMBOL):
            found = {"anisotropy": found.pop("order_parameter")} | found
    return found


def _in_its_unit(field: str, column: Column) -> str:
    """Return the field that a named column holds, in view of its unit.

    A stress in Pa is the suspension's, where the field of that name is dimensionless.
    """
    in_pascals = field.startswith(("n1", "n2", "stress_")) and factor(column.unit or "", "Pa")
    return f"suspension_{field}" if in_pascals else field


def assign_columns(
    table: Table, headers: dict[str, str], protocol: str | None, has_view: bool
) -> Assigned:
    """Decide what a table holds, and return the axis, its column, and each field's column.

    `headers` are those that the user named. `protocol` is "time", "frequency" or "position" if
    the card settles the axis, and else None. Data without times may follow a protocol's path.
    """
    named = {
        canonical(key): selection.named(table, header, f"columns.{key}")
        for key, header in headers.items()
    }
    axes = [(name, column) for name, column in named.items() if name in AXES]
    fields = {_in_its_unit(name, c): c for name, c in named.items() if name not in AXES}
    if len(axes) > 1:
        raise TableError(f"columns: {listed(name for name, _ in axes)} are each an axis. Keep one.")
    kinds = {
        "rate": ("shear_rate", "shear_over_diffusion", "peclet"),
        "frequency": ("angular_frequency", "frequency"),
        "time": ("time",),
        "position": (),
    }
    if fields:
        is_oscillation = any(find(name).needs_oscillation for name in fields)
        if is_oscillation:
            protocol = "frequency"
        elif protocol is None:
            protocol = "rate"
    if not axes:
        possible = [protocol] if protocol else ["rate", "frequency"]
        axes = [axis for kind in possible if (axis := _axis(table, kinds[kind]))]
    if not axes and protocol in ("time", "position"):
        axes = _position_axes(table)
    readings = [
        (*axis, own) for axis in axes if (own := fields or _fields(table, axis[0], has_view))
    ]
    if len(readings) > 1:
        raise TableError(
            "it has both a flow curve and a frequency sweep. Name the fields to fit with "
            "`columns`, or pick the rows with `where`."
        )
    if not readings:
        usual = {"time": "time", "frequency": "frequency", "position": "x"}
        against = usual.get(protocol or "", "shear_rate")
        missing = "nothing to fit" if axes else f"no column for {against}"
        has_time = any(selection.matching(table, each) for each in FIELDS["time"].headers)
        hint = " For a curve in time, give a `protocol`." if has_time and protocol != "time" else ""
        has_position = any(selection.matching(table, each) for each in _POSITION_HEADERS.values())
        if has_position and not axes and not hint:
            hint = " For data against position, give a `mesh` or a `protocol.table`."
        if not hint and not any(column.name for column in table.columns):
            hint = " For a scattering pattern, write `columns: {qx: 1, qy: 2, intensity: 3}`."
        raise NoColumnError(
            f"found {missing}. Name the headers, as in `columns: {{{against}: …, viscosity: …}}`."
            f"{hint} {selection.choices(table)}"
        )
    return readings[0]


def _assumptions(taken: dict[str, Column], headers: dict[str, str]) -> Iterator[Caveat]:
    """Warn of each ambiguous header that was given a meaning without the user naming it."""
    named = set(map(canonical, headers))
    for field, column in taken.items():
        if field in named or factor(column.unit or "", "1/s"):
            continue
        for pattern, meanings in _AMBIGUOUS.items():
            if re.fullmatch(pattern, plain(column.name)):
                yield _ASSUMED(
                    header=column.label, field=field, meanings=meanings, column=visible(column.name)
                )


@dataclass(frozen=True, eq=False)
class Series:
    """One field against the axis of its data set, in the order of the file."""

    field: str
    x: Array
    y: Array
    # Standard errors. If none are `stated`, only their proportions are known at first.
    errors: Array
    stated: bool
    lines: np.ndarray
    outlying: np.ndarray  # which rows a robust fit has left out
    offset: float | None  # None if it is free
    # If `error` is a bare number, the column's unit that it is taken in, and that unit's size.
    error_unit: tuple[str, float] | None

    BY_ROW: ClassVar[tuple[str, ...]] = ("x", "y", "errors", "lines", "outlying")

    @property
    def is_angle(self) -> bool:
        return find(self.field).is_angle

    @property
    def order(self) -> np.ndarray:
        """The indices that sort the rows along the axis."""
        return np.lexsort((self.lines, self.x))

    def take(self, rows: np.ndarray) -> Self:
        """Return the series with only these rows."""
        return replace(self, **{name: getattr(self, name)[rows] for name in self.BY_ROW})


AnySeries = TypeVar("AnySeries", bound=Series)


@dataclass(frozen=True, eq=False)
class DataSet:
    """The series of one item of `fit.data`, which share an axis, conditions and a scale."""

    index: int
    name: str
    axis: str
    axis_unit: str
    series: tuple[Series, ...]
    scale: float | None  # None if it is free
    power: float = 1.0
    is_robust: bool = False
    # With a free scale and no concentration, the volume fraction at which the model is evaluated.
    nominal_fraction: float | None = None
    is_on_mesh: bool = False

    @property
    def is_within_a_flow(self) -> bool:
        """Whether its rows are the times or the positions of a single case."""
        return self.axis in _WITHIN_A_FLOW

    @property
    def is_one_curve(self) -> bool:
        """Whether one solution, along a protocol, gives all its rows."""
        return self.is_within_a_flow and not self.is_on_mesh

    @property
    def free_constants(self) -> int:
        """How many of its scale and its offsets are fitted."""
        has_scale = self.scale is None and not all(series.is_angle for series in self.series)
        return int(has_scale) + sum(series.offset is None for series in self.series)

    @cached_property
    def _distinct(self) -> tuple[Array, np.ndarray]:
        """The values of x that differ within ten digits, and each row's index among them."""
        along = np.concatenate([series.x for series in self.series])
        return np.unique([float(f"{each:.10g}") for each in along], return_inverse=True)

    @property
    def points(self) -> Array:
        """The distinct values of x, rising."""
        return self._distinct[0]

    @property
    def sweep(self) -> tuple[str, str] | None:
        """The card's key that takes the `points` as its values, and their unit, if there is one."""
        return None if self.is_within_a_flow else (self.axis, self.axis_unit)

    def at_rows(self, table: Array) -> list[Array]:
        """Pick each series' values at its own rows, from a table of shape (point, series)."""
        places = np.split(self._distinct[1], np.cumsum([len(each.x) for each in self.series])[:-1])
        return [table[rows, column] for column, rows in enumerate(places)]


def read_data_set(
    index: int,
    keys: DataKeys,
    source: Source,
    tables: Sequence[tuple[Table, Assigned]],
    has_rate: bool,
) -> tuple[DataSet, list[Remark]]:
    """Read one item of `fit.data` from its tables, and return it with the remarks on it.

    Without `has_rate`, times that have no unit are in 1/rate.
    """
    remarks: list[Remark] = []
    doubts: list[Caveat] = []
    parts: dict[str, list[Series]] = {}
    axes = set()
    for table, (axis, along, fields) in tables:
        reader = Reader(table, keys, remarks)
        reader.check_keys(axis, fields)
        doubts += _assumptions(fields | {axis: along}, keys.columns or {})
        if axis in POSITIONS:
            remarks += _unread_positions(table, [along, *fields.values()])
        unit = "" if axis == "time" and not has_rate and not along.unit else AXES[axis]
        axes.add(("angular_frequency" if axis == "frequency" else axis, unit))
        for series in reader.series(axis, along, unit, fields):
            parts.setdefault(series.field, []).append(series)
    if len(axes) > 1:
        raise TableError("its tables are against different axes. Make each a data set.")
    whole = tuple(weighted(joined(each), axis, remarks) for each in parts.values())
    name = name_of(keys, source)
    found = DataSet(index, name, *axes.pop(), whole, keys.scale, keys.power, keys.loss == "robust")
    return found, [*source.signed(remarks), *(doubt(name=name) for doubt in doubts)]


def _unread_positions(table: Table, read: list[Column]) -> list[Remark]:
    """Point out the other coordinates in a table, by which its rows may lie off the card's line."""
    headers = {column.header for column in read}
    return [
        f"{column.label} is not read. The card's line or path gives the other coordinates, so "
        "check that it is where these data were measured."
        for pattern in _POSITION_HEADERS.values()
        for column in selection.matching(table, pattern)
        if column.header not in headers and np.nan_to_num(column.numbers).any()
    ]


def name_of(keys: DataKeys, source: Source) -> str:
    """Return what the report and the figure call a data set."""
    return visible(keys.name or os.path.basename(source.name).removeprefix("the "))


def joined(parts: list[AnySeries]) -> AnySeries:
    """Join the series of one field from several tables."""
    rows: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0].BY_ROW
    }
    return replace(parts[0], **rows)


def weighted(series: AnySeries, axis: str, remarks: list[Remark]) -> AnySeries:
    """Set the proportions of errors that are not stated, and drop rows whose error is 0.

    Unstated errors are relative for a stress that keeps its sign, and otherwise all alike.
    """
    if not series.stated:
        moving = series.y * np.sign(series.x) if "stress_xy" in series.field else series.y
        is_stress = unit_of(series.field).startswith("Pa") or series.field.startswith("eta")
        if is_stress and axis not in _WITHIN_A_FLOW and (moving[series.x != 0] > 0).all():
            series = replace(series, errors=abs(series.y))
        remarks.append(
            f"{series.field} has no `error`, so it is estimated from the scatter, as the same "
            f"{'amount' if np.ptp(series.errors) == 0 else 'percentage'} in every row."
        )
    if not (weighed := series.errors > 0).any():
        raise TableError(f"the error of {series.field} is 0. Give one above that, or none.")
    if not weighed.all():
        lines = listed(series.lines[~weighed], 6)
        remarks.append(
            f"skipped {counted(int((~weighed).sum()), 'row')} with an error of 0 (at {lines})."
        )
    return series.take(weighed)


class Reader:
    """Turns one table's columns into series, by a data set's units, errors, offsets and range."""

    def __init__(self, table: Table, keys: DataKeys, remarks: list[Remark]) -> None:
        self.table, self.keys, self.remarks = table, keys, remarks
        self.units, self.errors, self.offsets = (
            {name and canonical(name): entry for name, entry in (typed or {}).items()}
            for typed in (keys.units, keys.error, keys.offset)
        )

    @staticmethod
    def _entry(entries: dict, field: str, default: Any = None) -> Any:
        """Look up a field under any of its spellings, or else the entry that serves all."""
        spellings = [field, field.removeprefix("suspension_")]
        if "frequency" in field:
            spellings += ["frequency", "angular_frequency"]
        return next((entries[name] for name in (*spellings, None) if name in entries), default)

    def check_names(self, axes: list[str], fields: list[str]) -> None:
        """Refuse units, errors and offsets of what is not read."""
        for key, entries, names in (
            ("units", self.units, [*axes, *fields]),
            ("error", self.errors, fields),
            ("offset", self.offsets, fields),
        ):
            for name in filter(None, entries):
                if not any(self._entry({name: True}, field) for field in names):
                    raise TableError(f"{key}: {quoted(name)} is not among {listed(names)}.")

    def check_keys(self, axis: str, fields: dict[str, Column]) -> None:
        """Refuse keys of the data set that make no sense for this axis and these fields."""
        self.check_names([axis], list(fields))
        if self.keys.mask or self.keys.azimuth_zero:
            raise TableError("`mask` and `azimuth_zero` are for patterns. Pick rows with `where`.")
        is_relative = all(term.endswith("%") for term in self.errors.get(None, ()))
        for key, has_unit in (("error", not is_relative), ("offset", self.offsets.get(None))):
            if has_unit and len({unit_of(field) for field in fields}) > 1:
                raise TableError(
                    f"one {key} cannot serve {listed(fields)}, whose units differ. Give `{key}` "
                    "one for each field, or name the field to fit with `columns`."
                )
        if self.keys.power != 1 and all(find(field).is_angle for field in fields):
            raise TableError("an angle is fitted as it is, so remove `power`.")
        if self.keys.time_shift and axis != "time":
            raise TableError(f"these data are against {axis}, so remove `time_shift`.")
        if self.keys.position_shift and axis not in POSITIONS:
            raise TableError(f"these data are against {axis}, so remove `position_shift`.")

    def _scale(self, field: str, column: Column, unit: str) -> float:
        """Return the factor that converts a column to `unit`."""
        stated = self._entry(self.units, field)
        if stated is None and factor(column.unit or "", unit) is None:
            # A rate has no other unit, and this program's own names have theirs.
            is_own = column.name in {field, "time_seconds"} - {"frequency", *_WITHIN_A_FLOW}
            if column.unit is None and (field == "shear_rate" or is_own):
                self.remarks.append(f"{column.label} has no unit, and is taken in {unit}.")
                return 1.0
            if field not in AXES and self.keys.scale is None and unit != "deg":
                return 1.0
            if field == "angular_frequency" and (per_second := factor(column.unit or "", "1/s")):
                return per_second
        name = {VISCOSITY: "viscosity", SHEAR_STRESS: "shear_stress"}
        key = f"units: {{{{{name.get(field, field)}: {{}}}}}}"
        return scale_to(column, unit, None if stated is None else str(stated), key)

    def series(
        self, axis: str, along: Column, unit: str, fields: dict[str, Column]
    ) -> list[Series]:
        """Read each field against the column `along`, from the usable rows within the range."""
        to_x = self._scale(axis, along, unit)
        x = along.numbers * to_x + self.keys.time_shift + self.keys.position_shift
        inside = self._within_range(along, to_x, unit)
        chosen = listed(f"{field} from {column.label}" for field, column in fields.items())
        if len(self.keys.columns or ()) <= len(fields):
            self.remarks.append(f"took {chosen}, against {along.label}.")
        found = []
        for field, column in fields.items():
            to_y = self._scale(field, column, unit_of(field))
            terms = self._entry(self.errors, field, ())
            errors, sources = self._errors(terms, field, column, to_y)
            keep, skipped = selection.usable(self.table, [along, column, *sources])
            self.remarks += skipped
            if not (keep & inside).any():
                raise TableError(
                    f"range: no row is left. {along.label} runs from {along.numbers[keep].min():g} "
                    f"to {along.numbers[keep].max():g}."
                )
            whole = Series(
                *(field, x, column.numbers * to_y, errors, bool(terms), self.table.lines),
                outlying=np.zeros(len(x), bool),
                offset=self._offset(field, column, to_y),
                error_unit=self._error_unit(terms, column, to_y),
            )
            found.append(whole.take(keep & inside))
        return found

    def _offset(self, field: str, column: Column, scale: float) -> float | None:
        """Return a field's offset in SI units, or None if it is free."""
        if (typed := self._entry(self.offsets, field, "0")) is None:
            return None
        if split(typed)[1] == "%" and column.unit != "%":
            raise TableError(
                f"offset: {quoted(typed)} does not say of what. Give an amount in the unit of "
                f"{column.label}, or the word free."
            )
        return _amount("offset", typed, column, scale, si_unit(field))

    def _within_range(self, along: Column, scale: float, unit: str) -> np.ndarray:
        x, ends = along.numbers * scale, [-math.inf, math.inf]
        for side, typed in enumerate(self.keys.range or ()):
            if typed is not None:
                ends[side] = _amount("range", typed, along, scale, unit)
        inside = selection.between(x, *ends)
        if (left_out := int((~inside & ~np.isnan(x)).sum())) > 0:
            self.remarks.append(f"`range` leaves out {left_out} of {len(x)} rows.")
        return inside

    def _error_unit(
        self, terms: tuple[str, ...], column: Column, scale: float
    ) -> tuple[str, float] | None:
        """Return the name and size of the unit that a bare error is taken in, unless it is SI."""
        bare = [term for term in terms if split(term)[0] and not split(term)[1]]
        if not bare or scale == 1:
            return None
        unit = column.unit or f"units of {scale:g}"
        self.remarks.append(f"took the error {listed(bare)} in {unit}, like the data.")
        return unit, scale

    def _column_or_amount(self, term: str | Column) -> str | Column:
        """Return the column that a term of `error` names, or else the term as it is."""
        if isinstance(term, str):
            amount, unit = split(term)
            headers = [name for c in self.table.columns for name in (c.header, c.name)]
            if amount is None or (unit and term in headers):
                return selection.named(self.table, term, "error")
        return term

    def _errors(
        self, terms: Sequence[str | Column], field: str, column: Column, scale: float
    ) -> tuple[Array, list[Column]]:
        """Return each row's standard error, and the columns that it was read from.

        Several terms add in quadrature.
        """
        if not terms:
            return np.ones(len(column.numbers)), []
        size, squares, sources = abs(column.numbers * scale), np.zeros(len(column.numbers)), []
        for term in map(self._column_or_amount, terms):
            if isinstance(term, Column):
                sources.append(source := term)
                if source.unit == "%" and column.unit != "%":
                    own = source.numbers / 100 * size
                else:
                    one = f"1 {source.unit or ''}"
                    own = source.numbers * _amount("error", one, column, scale, si_unit(field))
            elif split(term)[1] == "%":
                own = (split(term)[0] or 0.0) / 100 * size
            else:
                own = np.full(len(size), _amount("error", term, column, scale, si_unit(field)))
            if (own < 0).any():
                name = term.label if isinstance(term, Column) else quoted(term)
                raise TableError(f"error: {name} is negative. Give a standard error.")
            squares += own**2
        return np.sqrt(squares), sources


def _amount(key: str, typed: str, column: Column, scale: float, target: str) -> float:
    """Convert a typed amount to the unit `target`.

    `scale` converts a bare amount, or one in the column's own unit, which may be arbitrary.
    """
    amount, unit = split(typed)
    size = scale if unit in ("", column.unit) else factor(unit, target)
    if amount is None or size is None or not math.isfinite(amount):
        wanted = f"a number in {target} or a unit like it" if target else "a bare number"
        raise TableError(f"{key}: cannot use {quoted(typed)}. Give {wanted}.")
    return amount * size
