"""Runs the calls of the Python interface.

The arguments of `simulate`, `solve` and `fit` become the keys of a card, and then take the same
road as a card from a file. `load` reads a result back.
"""

from __future__ import annotations

import functools
import inspect
import logging
import os
import time
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, ParamSpec

import numpy as np

from hpcsim.api.particle import Keys, Particle
from hpcsim.api.result import Result
from hpcsim.driver import job, results
from hpcsim.driver.launcher import deferred_signals
from hpcsim.driver.mpi import World
from hpcsim.errors import HpcsimError, InputError, option
from hpcsim.model.flow import Flow
from hpcsim.model.study import Study

if TYPE_CHECKING:
    from hpcsim.card import Document
    from hpcsim.fitting.outcome import Fit


log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")


def takes_any_spelling(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function's keywords be spelt as on a card, and refuse unknown ones as a card does."""
    names = inspect.signature(function).parameters

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Result:
        for typed in [key for key in keywords if key not in names]:
            from hpcsim.card import top_level_key

            if (value := keywords.pop(typed)) is None:
                continue
            name = top_level_key(typed)
            if name in list(names)[: len(arguments)] or keywords.get(name) is not None:
                raise InputError(f"{name}: the key is given twice. Remove one.")
            keywords[name] = value
        return function(*arguments, **keywords)

    return call


def card_keys(particle: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    """A call's arguments as the keys of a card."""
    if isinstance(particle, Particle):
        particle = particle._keys()
    if not isinstance(particle, Mapping) and (particle is not None or keys.get("mixture") is None):
        raise InputError("the first argument must be a Particle, like Particle(10, 2).")
    card = {"particle": particle, **keys}
    if isinstance(mixture := keys.get("mixture"), Iterable) and not isinstance(mixture, str):
        card["mixture"] = mixture if isinstance(mixture, Mapping) else map(_population, mixture)
    return card


def _population(item: Any) -> Any:
    """An item of `mixture` as a card has it, if it is a pair of a `Particle` and its share."""
    match item:
        case (Particle() as particle, share):
            return particle._keys() | {"share": share}
        case Particle():
            raise InputError("mixture: a Particle has no share. Give pairs like (particle, 0.7).")
    return item


def _is_default(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def compute(function: Callable[..., Result], arguments: Mapping[str, Any]) -> Result:
    """Run a call of `simulate` or `solve`. Only what differs from the defaults goes on the card."""
    parameters = inspect.signature(function).parameters
    keys = {
        name: arguments[name]
        for name, parameter in parameters.items()
        if not _is_default(arguments[name], parameter.default)
    }
    particle, comm, fresh = (keys.pop(name, None) for name in ("particle", "comm", "fresh"))
    keys["method"] = arguments["method"] or parameters["method"].default

    def read() -> Study:
        from hpcsim.card import study_from_mapping

        return study_from_mapping(card_keys(particle, keys))

    return Result._of(job.run_study(read, comm, bool(fresh)))


def view_axis(path: str | os.PathLike[str], view: str | None) -> str | None:
    """The lab axis of a view. Which one is meant by `gradient` depends on the file's flow."""
    if view in (None, "x", "y", "z"):
        return view
    from hpcsim.card import flows
    from hpcsim.card.tree import Mistake

    if view not in flows.VIEWS:
        raise InputError(f"{option('view')} takes one of {', '.join(flows.VIEWS)}, not {view!r}.")
    try:
        return flows.view_axis(view, Flow.from_gradient(results.load(path, series=False).gradient))
    except Mistake as mistake:
        raise mistake.at(str(path)) from None


def load(path: str | os.PathLike[str], *, view: str | None = None) -> Result:
    """The result in a file, finished or not.

    Args:
        path: The file, such as "rods.h5".
        view: The direction of the light, in place of the card's. Nothing is computed again.
    """
    return Result._of(results.load(path, view=view_axis(path, view)))


# Keys of a data set whose lists are no columns.
_LISTS = ("block", "range", "initial", "flow", "mixture")


def fit(
    particle: Particle | Keys | None = None,
    data: Keys | Iterable[Keys] | str | PathLike[str] | None = None,
    vary: str | Iterable[str] | Keys = (),
    *,
    starts: int | None = None,
    sensitivity: bool = True,
    output: str | PathLike[str] | None = None,
    comm: Any = None,
    **keys: Any,
) -> Fit:
    """Fit keys of a card to measurements, by least squares with the solver.

    The model is a dilute suspension of rigid particles of the given `shape`.

        found = fit(
            Particle(shape="cylinder", length="200 nm", diameter="7 nm"),
            {"shear_rate": rates, "order_parameter": measured, "error": 0.003},
            vary="particle.length",
            viscosity="50 mPa s",
            temperature="295 K",
        )
        found.parameters["particle.length"].value

    Args:
        particle: Its values are where the search starts. None with a `mixture`.
        data: One data set or a list. Each is a dict with an array for `shear_rate`,
            `angular_frequency`, `frequency` or `time`, and one for each measured field, such as
            `viscosity`, `storage_modulus` or `order_parameter`. Arrays without units are in SI
            units, with `frequency` in Hz and angles in degrees. `error` may be an array too. The
            dict takes all the keys of an item of a card's `fit.data`, such as `scale="free"`,
            `offset`, `view` and conditions of its own; its `file` may be a data frame.
            A pattern has arrays for `qx` and `qy`, or `q` and `azimuth`, and for `intensity` or
            `suspension_intensity`. They, and any for `shear_rate`, `error` and `mask`, may have any
            shapes that broadcast. With a `mesh` or a table's path, the axis may be a position in
            metres: `x`, `y`, `z` or `distance`.
        vary: The keys to fit, such as "particle.length.lognormal.mean". A dict gives each a `min`
            and a `max`.
        starts: How many points to start from. By default 2, and for curves 1 more for each key.
        sensitivity: Whether to fit again with a free offset, and with the other family of size
            distributions, to see how far the values move.
        output: Where to write the fitted card, the report and the figure. See `Fit.save`.
        comm: An mpi4py communicator, over which the starts are spread. All its ranks must call.
        **keys: The other keys of a card, as for `solve`: `viscosity`, `temperature`, `protocol`, …

    Returns:
        The values and their errors. Print it, and read its `warnings` before you quote them.

    Raises:
        InputError: A key or a data set is not valid.
    """
    from hpcsim.card import Document
    from hpcsim.fitting import saving
    from hpcsim.fitting.job import run_fit

    def read() -> Document:
        if data is None:
            raise InputError("there is nothing to fit. Give data, like {'shear_rate': …, …}.")
        is_one = isinstance(data, Mapping | str | PathLike) or hasattr(data, "columns")
        sets: Any = [data] if is_one else data
        items = [_data_set(item, keys) for item in sets]
        section = {"vary": vary, "data": items, "starts": starts, "sensitivity": sensitivity}
        return Document.from_mapping(card_keys(particle, keys) | {"fit": section})

    world = World(comm)
    with world.abort_on_crash(), deferred_signals(world) as signals:
        found, files = run_fit(read, world, signals, time.monotonic(), output)
        if world.is_root:
            # After Ctrl-C the call raises, so the best values so far have to be shown here.
            if not found.complete:
                log.warning("%s", found)
            else:
                for text in found.warnings:
                    log.warning("%s", text)
        try:
            if files:
                world.on_root(lambda: saving.save(found, files))
        except HpcsimError:
            if world.is_root and found.complete:
                log.warning("The fit could not be saved. Its outcome is:\n%s", found)
            raise
    return found


def _is_column(value: Any) -> bool:
    """Whether a value of a data set is an array of numbers, and not a setting."""
    values = getattr(value, "magnitude", value)
    if isinstance(values, list | tuple):
        return not any(isinstance(each, str | Mapping) for each in values)
    return not isinstance(values, Mapping) and np.ndim(values) > 0


def _data_set(item: Any, shared: Keys) -> dict[str, Any]:
    """A data set as the keys of a card. Its arrays become its table, under their own names."""
    from hpcsim.fitting.measurements import si_unit

    if not isinstance(item, Mapping):
        return {"table": item}
    keys = {"table" if key == "file" else key: value for key, value in item.items()}
    if not isinstance(keys.get("units") or {}, Mapping):
        raise InputError("data: give units by column, like {'shear_rate': '1/s'}.")
    names = [
        key for key in keys if key not in ("table", "error", *_LISTS) and _is_column(keys[key])
    ]
    if "table" in keys or not names:
        return keys
    if any(name.endswith("intensity") for name in names):
        return _pattern(keys, names)
    table = {name: keys.pop(name) for name in names}
    in_lab_units = any(
        {**shared, **keys}.get(key) for key in ("viscosity", "rotational_diffusivity")
    )
    units = {
        name: si_unit(name)
        for name, array in table.items()
        if not (hasattr(array, "units") or (name == "time" and not in_lab_units)) and si_unit(name)
    }

    def error(value: Any, name: str) -> Any:
        if isinstance(value, Mapping):
            return {field: error(own, f"error of {field}") for field, own in value.items()}
        if not _is_column(value):
            return value
        table[name] = value
        return name

    keys["error"] = error(keys.get("error"), "error")
    if len(lengths := {len(array) for array in table.values()}) > 1:
        raise InputError(
            f"data: the arrays {', '.join(table)} differ in length, {sorted(lengths)}."
        )
    keys["units"] = units | dict(keys.get("units") or {})
    return keys | {"table": table, "columns": {name: name for name in names}}


def _pattern(keys: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """A pattern as the keys of a card. Its arrays become a table with a row for each pixel."""
    from hpcsim.fitting.measurements import si_unit

    if _is_column(keys.get("error")):
        names = [*names, "error"]
    if isinstance(keys.get("q"), str):
        keys["scattering"] = {**(keys.get("scattering") or {}), "q": keys.pop("q")}
    elif "q" in keys and "q" not in names:
        names = [*names, "q"]
    given = {name: keys.pop(name) for name in names}
    arrays = {name: getattr(value, "magnitude", value) for name, value in given.items()}
    try:
        filled: list[np.ndarray] = [
            np.ma.filled(np.ma.asarray(each, float), np.nan) for each in arrays.values()
        ]
        whole = np.broadcast_arrays(*filled)
    except (TypeError, ValueError):
        raise InputError(
            f"data: {', '.join(names)} must be arrays of numbers whose shapes broadcast."
        ) from None
    table, units = {}, dict(keys.get("units") or {})
    for (name, value), array in zip(given.items(), whole, strict=True):
        table[name] = array.ravel()
        # The unit of `q` serves its components, and that of `intensity` an absolute one.
        family = "q" if name in ("qx", "qy", "qz") else name.removeprefix("suspension_")
        if hasattr(value, "units"):
            table[name] = type(value)(table[name], value.units)
        # A plain `intensity` is as a rule in the instrument's own units.
        elif name != "intensity" and si_unit(name) and family not in units:
            units.setdefault(name, si_unit(name))
    if "mask" in table:
        keys["mask"] = "mask"
    columns = {name: name for name in names if name != "mask"}
    return keys | {"table": table, "columns": columns, "units": units}
