"""Results for programs: JSON and CSV, in full precision."""

import csv
import gc
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

import numpy as np

from hpcsim.model import Array
from hpcsim.observables.case_result import CaseResult, curve_of
from hpcsim.observables.field_table import for_export
from hpcsim.observables.listings import Listing, Rows
from hpcsim.observables.result import ResultData

# A spreadsheet would run such a cell as a formula, unless it is just a number.
_FORMULA = re.compile(r"(?![-+]?[\d.]+\Z)(\s*[-+=@]|[\t\r])")
_TENSOR_SIZE = 9


def jsonable(value: Any) -> Any:
    """JSON has neither NaN nor infinity: they become null and "inf"."""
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
    if _is_curve(value):
        return _numbers(value)
    items = value.values() if isinstance(value, dict) else ()
    if any(isinstance(item, dict) or _is_curve(item) for item in items):
        pairs = (f"{json.dumps(name)}: {_json(item)}" for name, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    return json.dumps(jsonable(value))


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A curve's thousands of short-lived lists would make Python search all of its objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _case(case: CaseResult) -> dict[str, Any]:
    document = dict(case.fields)
    if name := case._curve_name:
        document[name] = curve_of(case)
    if case.components:
        document["components"] = [component.fields for component in case.components]
    return for_export(document)


def _write_document(result: ResultData, cases: Iterable[dict[str, Any]], stream: TextIO) -> None:
    """Case by case, so that the curves of many paths are never all in memory."""
    head = ("complete", "method", "flow", "gradient", "viscosity_definition")
    empty = json.dumps(jsonable({name: getattr(result, name) for name in head} | {"cases": []}))
    stream.write(empty.removesuffix("]}"))
    for index, case in enumerate(cases):
        with _without_garbage_collection():
            text = _json(case)
        stream.write(f", {text}" if index else text)
    stream.write("]}\n")


def write_json(result: ResultData, stream: TextIO) -> None:
    _write_document(result, map(_case, result), stream)


def write_listing_as_json(
    result: ResultData, listing: Listing, stream: TextIO, columns: Sequence[str]
) -> None:
    picked = listing.pick(columns) or listing.names
    cases = ({name: rows.columns.get(name) for name in picked} for rows in listing.rows(picked))
    _write_document(result, cases, stream)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if _FORMULA.match(value) else value
    return None if value != value else value


def _cells(rows: Rows, name: str) -> list[Any]:
    values: Any = rows.columns.get(name, math.nan)
    if _is_curve(values):
        return _numbers(values)[1:-1].replace("null", "").split(",")
    if getattr(values, "ndim", 0):
        return list(map(_cell, values.tolist()))
    return [_cell(values)] * rows.count


def write_csv(
    listing: Listing, stream: TextIO, columns: Sequence[str] = (), units: bool = False
) -> None:
    picked = listing.pick(columns) or listing.names
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(
        f"{name} [{unit}]" if units and (unit := listing.unit(name)) else name for name in picked
    )
    for rows in listing.rows(picked):
        writer.writerows(zip(*(_cells(rows, name) for name in picked), strict=True))
