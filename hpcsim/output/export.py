"""Export a result as JSON and CSV in full precision, or to pandas and xarray.

A `Listing` is a result as flat columns, with a row for each case, time, component or projected
angle. The exports here and the tables of `report` are made from listings. pandas and xarray are
imported only when they are asked for, and are needed for nothing else.
"""

import csv
import gc
import importlib
import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TextIO

import numpy as np

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.observables import fields
from hpcsim.observables.case_result import PLANES, CaseResult, curve_of, identity
from hpcsim.observables.fields import for_export
from hpcsim.observables.maps import NAMES_ONLY
from hpcsim.observables.results import ResultData

BARE_RATES = ("peclet", "shear_over_diffusion")  # the dimensionless measures of the rate
_LAB_RATES = ("shear_rate", "angular_frequency")
RATES = (*_LAB_RATES, *BARE_RATES)
POSITION = ("x", "y", "z")


@dataclass(frozen=True)
class Rows:
    """The rows of a listing that belong to one case.

    A column is an array, or one value for all of the rows.
    """

    case: CaseResult
    columns: dict[str, Any]
    count: int = 1

    def column(self, name: str) -> list[Any]:
        """Return the named column's value in each row, which is NaN if there is no such column."""
        values: Any = self.columns.get(name, math.nan)
        return values.tolist() if getattr(values, "ndim", 0) else [values] * self.count


@dataclass(frozen=True)
class Listing:
    """A table whose rows are made as they are read, since many paths would fill the memory."""

    names: list[str]
    rows: Callable[[Collection[str]], Iterable[Rows]]  # with at least the named columns
    within: tuple[str, ...] = ()  # the columns that tell the rows of one case apart
    units: Mapping[str, str] = field(default_factory=dict)  # where the field table has none
    bare_rate: str = "peclet"  # the key for the rate, where that is not known in 1/s

    @property
    def keys(self) -> list[str]:
        """The columns that may tell one row from another."""
        rate = next((name for name in _LAB_RATES if name in self.names), self.bare_rate)
        sizes = () if "component" in self.within else ("lambda", "kappa")
        wanted = ("shape", *sizes, "path", rate, "strain", *self.within)
        return [name for name in wanted if name in self.names]

    def unit(self, name: str) -> str:
        return self.units.get(name, fields.unit_of(name))

    def pick(self, wanted: Sequence[str]) -> list[str]:
        """Return the columns that the user named, refusing any that does not exist.

        A tensor or a vector stands for all of its components.
        """
        picked = []
        for name in wanted:
            components = [each for each in self.names if fields.whole_field(each) == name]
            if name not in self.names and not components:
                raise InputError(str(fields.unknown_field(name, self.names)))
            picked += [name] if name in self.names else components
        return list(dict.fromkeys(picked))


def typed_rate(cases: Sequence[CaseResult]) -> str:
    """Tell whether Pe or γ̇/D was typed in the card, by which has fewer or rounder values."""

    def clutter(name: str) -> int:
        return sum(map(len, {f"{case[name]:.9g}" for case in cases}))

    return min((name for name in BARE_RATES if name in cases[0]), key=clutter)


def _names(several: Iterable[Iterable[str]]) -> list[str]:
    """Return every name of several lists once, in the order of JSON and CSV."""
    return fields.in_export_order(dict.fromkeys(name for each in several for name in each))


def _examples(cases: Iterable[CaseResult]) -> list[CaseResult]:
    """Pick one case for each set of fields, since cases with the same fields share columns."""
    return list({tuple(case): case for case in cases}.values())


def list_cases(result: ResultData) -> Listing:
    """List a result with a row for each case."""

    def rows(wanted: Collection[str]) -> Iterator[Rows]:
        return (Rows(case, case._row(wanted)) for case in result)

    known = _names(case._row() for case in _examples(result))
    return Listing(known, rows, bare_rate=typed_rate(result.cases) if result.cases else "peclet")


def has_curves(result: ResultData) -> bool:
    """Whether the run asked for curves against time, even if they were not loaded."""
    study = result._study
    return bool(study and (study.startup or any(case.protocol for case in study.cases)))


def has_maps(result: ResultData) -> bool:
    """Whether the run is on a mesh, so that its estimates are those at points."""
    return bool(result._study and result._study.mesh)


def list_points(result: ResultData) -> Listing:
    """List a result on a mesh, with a row for each point of each case."""
    mapped = [case for case in result if case._has("map")]
    if not mapped:
        raise InputError("the run has no points yet. Let it go on first.")

    def rows_of(case: CaseResult, wanted: Collection[str] | None = None) -> Rows:
        found = curve_of(case, wanted)
        assert found
        return Rows(case, identity(case) | fields.flat_fields(found, rows=1), len(found["x"]))

    assert result._study and result._study.mesh
    units = dict.fromkeys("xyz", result._study.mesh.length_unit)
    known = _names(rows_of(case, NAMES_ONLY).columns for case in _examples(mapped))
    return Listing(known, lambda wanted: (rows_of(c, wanted) for c in mapped), POSITION, units)


def usual_listing(result: ResultData) -> Listing:
    """List the cases or, on a mesh, the points."""
    return list_points(result) if has_maps(result) else list_cases(result)


def list_series(result: ResultData) -> Listing:
    """List a result with a row for each time of each case's curve, or for each point of a mesh."""
    if has_maps(result):
        return list_points(result)
    recorded = [case for case in result if case._curve_name]
    if not recorded and has_curves(result):
        raise InputError("the run has no curves yet. Let it go on first.")
    if not recorded:
        raise InputError("this result has no curves against time. They need startup or a protocol.")

    def rows_of(case: CaseResult, wanted: Collection[str] | None = None) -> Rows:
        curve = curve_of(case, wanted)
        assert curve
        return Rows(case, identity(case) | fields.flat_fields(curve, rows=1), len(curve["time"]))

    units = {}
    if study := result._study:
        units = {"time": "s"} if study.in_seconds else {}
        if (protocol := study.cases[0].protocol) and protocol.position_unit:
            units |= dict.fromkeys("xyz", protocol.position_unit)
    known = _names(rows_of(case).columns for case in _examples(recorded))
    return Listing(known, lambda wanted: (rows_of(c, wanted) for c in recorded), ("time",), units)


def list_components(result: ResultData) -> Listing:
    """List a result with a row for each component of each sample."""

    def rows_of(case: CaseResult) -> Iterator[Rows]:
        for number, component in enumerate(case.components or (), start=1):
            leading = identity(component) | {"component": number, "share": component["share"]}
            yield Rows(component, leading | component._row())

    if has_maps(result):
        raise InputError(
            "on a mesh, only the sum over a sample's particles is reported. For one kind of "
            "particle, run a card with that alone."
        )
    samples = [case for case in result if case.components]
    if not samples:
        raise InputError(
            "this result has no components. They belong to a finished case with a size "
            "distribution or a mixture, in a uniform flow."
        )
    known = _names(next(rows_of(case)).columns for case in _examples(samples))
    return Listing(known, lambda _: (each for c in samples for each in rows_of(c)), ("component",))


def list_angles(result: ResultData) -> Listing:
    """List the distributions of projected angles, with a row for each case, axis and angle."""
    parts = []
    for case in (case for case in result if case.distribution):
        has_one_axis = case["kappa"] in (1, case["lambda"]) and not case.components
        axes = [case["alignment_axis"]] if has_one_axis else ["long", "short"]
        for axis in axes:
            columns = identity(case) | {"axis": axis}
            for plane in PLANES:
                keys = "angle", f"density_{plane}", f"density_{plane}_err"
                columns.update(zip(keys, case.projected_angles(plane, axis), strict=True))
            parts.append(Rows(case, columns, len(columns["angle"])))
    if not parts:
        raise InputError("this result has no distribution. Run its card with distribution: true.")
    known = _names(rows.columns for rows in parts)
    units = {"angle": "deg"} | {name: "1/deg" for name in known if name.startswith("density")}
    return Listing(known, lambda _: parts, ("axis", "angle"), units)


# A spreadsheet would run such a cell as a formula, unless it is just a number.
_FORMULA = re.compile(r"(?![-+]?[\d.]+\Z)(\s*[-+=@]|[\t\r])")
_TENSOR_SIZE = 9


def jsonable(value: Any) -> Any:
    """Convert a value to JSON's types. NaN becomes null, and infinity becomes "inf"."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else jsonable(value.tolist())
    if isinstance(value, list):
        return [jsonable(item) for item in value]
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _is_curve(value: Any) -> bool:
    """Whether it is a long array of numbers that `_numbers` can write."""
    if not (isinstance(value, np.ndarray) and value.size > _TENSOR_SIZE):
        return False
    return value.dtype.kind == "f" and not np.isinf(value).any()


def _numbers(curve: Array) -> str:
    """Write an array as JSON, with the same digits as Python's but several times as fast."""
    from pydantic_core import to_json

    return to_json(curve.tolist(), inf_nan_mode="null").decode()


def _json(value: Any) -> str:
    """Write a value as JSON, taking the quick way for any curves in it."""
    if _is_curve(value):
        return _numbers(value)
    items = value.values() if isinstance(value, dict) else ()
    if any(isinstance(item, dict) or _is_curve(item) for item in items):
        pairs = (f"{json.dumps(name)}: {_json(item)}" for name, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    return json.dumps(jsonable(value))


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Suspend the garbage collector.

    A curve's thousands of short-lived lists would make Python search all of its objects.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _case(case: CaseResult) -> dict[str, Any]:
    """Return a case's part of the JSON document: its fields, its curve and its components."""
    document = dict(case.fields)
    if name := case._curve_name:
        document[name] = curve_of(case)
    if case.components:
        document["components"] = [component.fields for component in case.components]
    document = for_export(document)
    if case.scattering:
        document["scattering"] = case.scattering
    return document


def _write_document(result: ResultData, cases: Iterable[dict[str, Any]], stream: TextIO) -> None:
    """Write the JSON document case by case, so that the curves are never all in memory."""
    head = ("complete", "method", "flow", "gradient", "viscosity_definition")
    empty = json.dumps(jsonable({name: getattr(result, name) for name in head} | {"cases": []}))
    stream.write(empty.removesuffix("]}"))
    for index, case in enumerate(cases):
        with _without_garbage_collection():
            text = _json(case)
        stream.write(f", {text}" if index else text)
    stream.write("]}\n")


def write_json(result: ResultData, stream: TextIO) -> None:
    """Write a whole result as JSON."""
    _write_document(result, map(_case, result), stream)


def write_listing_as_json(
    result: ResultData, listing: Listing, stream: TextIO, columns: Sequence[str]
) -> None:
    """Write the named columns of a listing as JSON, or all of them if none is named."""
    picked = listing.pick(columns) or listing.names
    cases = ({name: rows.columns.get(name) for name in picked} for rows in listing.rows(picked))
    _write_document(result, cases, stream)


def _cell(value: Any) -> Any:
    """Prepare a value for CSV: NaN is left empty, and text that looks like a formula is escaped."""
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    return None if value != value else value  # only NaN differs from itself


def _cells(rows: Rows, name: str) -> list[Any]:
    """Return the CSV cells of one column of these rows."""
    values: Any = rows.columns.get(name, math.nan)
    if _is_curve(values):
        return _numbers(values)[1:-1].replace("null", "").split(",")
    if getattr(values, "ndim", 0):
        return list(map(_cell, values.tolist()))
    return [_cell(values)] * rows.count


def write_csv(
    listing: Listing, stream: TextIO, columns: Sequence[str] = (), units: bool = False
) -> None:
    """Write the named columns of a listing as CSV, or all. `units` adds those to the header."""
    picked = listing.pick(columns) or listing.names
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(
        f"{name} [{unit}]" if units and (unit := listing.unit(name)) else name for name in picked
    )
    for rows in listing.rows(picked):
        writer.writerows(zip(*(_cells(rows, name) for name in picked), strict=True))


def _library(name: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"to_{name}() needs {name}. Install it: pip install {name}") from error


def _about(result: ResultData) -> dict[str, Any]:
    """Return the facts about the whole run, as the attributes of a frame or a dataset."""
    about = {name: getattr(result, name) for name in ("method", "flow", "viscosity_definition")}
    return about | {"complete": int(result.complete)}  # netCDF has no booleans


def _column(parts: Sequence[Rows], name: str) -> Any:
    """Join the named column of all cases."""
    if parts and np.ndim(parts[0].columns.get(name, 0)):  # as lists, long curves would be slow
        return np.concatenate(
            [np.broadcast_to(rows.columns.get(name, math.nan), rows.count) for rows in parts]
        )
    return [value for rows in parts for value in rows.column(name)]


def to_pandas(result: ResultData, series: bool) -> Any:
    """Make a DataFrame with a row for each case, or with `series` for each time."""
    listing = list_series(result) if series else usual_listing(result)
    pandas, parts = _library("pandas"), list(listing.rows(listing.names))
    frame = pandas.DataFrame({name: _column(parts, name) for name in listing.names})
    units = {name: unit for name in listing.names if (unit := listing.unit(name))}
    frame.attrs = _about(result) | {"units": units}
    return frame


def _sweep(result: ResultData) -> dict[str, list[Any]]:
    """Find the dimensions that the cases sweep, with the values along each.

    Cases that do not fill a grid have the one dimension "case".
    """
    for rate in (name for name in RATES if name in result.cases[0]):
        present = [n for n in ("lambda", "kappa", rate, "strain", "path") if n in result.cases[0]]
        if math.isnan(result.cases[0]["lambda"]):  # a body given by its coefficients
            present = present[2:]
        axes = {name: list(dict.fromkeys(case[name] for case in result)) for name in present}
        axes = {name: values for name, values in axes.items() if len(values) > 1 or name == rate}
        points = {tuple(case[name] for name in axes) for case in result}
        if len(points) == len(result) == math.prod(map(len, axes.values())):
            return axes
    return {"case": list(range(len(result)))}


def _stacked(name: str, sources: Sequence[Mapping[str, Any]]) -> Any:
    """Stack the named field of each source along a first axis.

    What is short or missing is padded with NaN.
    """
    values = [source.get(name) for source in sources]
    if name == "warnings":
        return np.array([" | ".join(value or ()) for value in values])
    shapes = [np.shape(value) for value in values if value is not None]
    if not shapes or not shapes[0]:
        return np.array([math.nan if value is None else value for value in values])
    stack = np.full((len(values), *max(shapes)), math.nan)
    for row, value in zip(stack, values, strict=True):
        if value is not None:
            row[: len(value)] = value
    return stack


def to_xarray(result: ResultData, series: bool) -> Any:
    """Make a Dataset with a dimension for each swept parameter, and with `series` for time."""
    xarray, series = _library("xarray"), series or has_maps(result)
    listing = list_series(result) if series else list_cases(result)
    axes = _sweep(result)
    cases = list(result)
    if "case" not in axes:
        cases.sort(key=lambda case: [values.index(case[name]) for name, values in axes.items()])
    own: list[Mapping[str, Any]] = [identity(case) if series else case for case in cases]
    curves: list[Mapping[str, Any]] = []
    if series:
        curves = [curve_of(case) or {} for case in cases]
    dataset = xarray.Dataset(coords=axes, attrs=_about(result))
    for sources, along in ((own, ()), (curves, ("step",))):
        for name in dict.fromkeys(name for each in sources for name in each if name not in axes):
            stack = _stacked(name, sources)
            inner = [(), ("axis",), ("i", "j")][stack.ndim - 1 - len(along)]
            shape = (*map(len, axes.values()), *stack.shape[1:])
            dataset[name] = ((*axes, *along, *inner), stack.reshape(shape))
    if series and has_maps(result):
        first = curves[0]
        dataset = dataset.drop_vars(POSITION).rename(step="point")
        dataset = dataset.assign_coords({axis: ("point", first[axis]) for axis in POSITION})
    elif series:
        times = dataset["time"].values.reshape(len(cases), -1)
        if (times == times[0]).all():
            dataset = dataset.assign(time=("step", times[0])).swap_dims(step="time")
        dataset = dataset.set_coords("time")
    labels = {"i": list("xyz"), "j": list("xyz"), "axis": ["short", "middle", "long"]}
    dataset = dataset.assign_coords({name: labels[name] for name in labels if name in dataset.dims})
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "f":
            variable.attrs["units"] = listing.unit(name) or "1"
    return dataset
