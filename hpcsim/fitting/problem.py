"""What is to be fitted, read from a card with a `fit` section and from its data files.

The model is tried on a few rows here, so that a mistake raises one `InputError` before the
search.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcsim.card import Document
from hpcsim.card.scattering import read_scattering
from hpcsim.card.section import inside
from hpcsim.card.tree import Mistake
from hpcsim.errors import InputError, counted
from hpcsim.fitting import patterns
from hpcsim.fitting.keys import DataKeys, FitKeys, with_data_listed
from hpcsim.fitting.lattice import COARSE
from hpcsim.fitting.measurements import SHEAR_STRESS, DataSet, Series, assign_columns, read_data_set
from hpcsim.fitting.model import Model, Tree, conditions, protocol_kind
from hpcsim.fitting.parameters import variables_of, with_shares
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.study import Study
from hpcsim.observables.fields import find
from hpcsim.tables import Source, selection
from hpcsim.tables.table import Table, TableError, listed

_MAX_RATES = 2_000
_MAX_TIMES = 20_000
_ROUGH_TOLERANCE = 1e-3
_ROUGH_WORK = 30.0  # seconds of a reference core, so that a busy machine finds the same minimum

_VIEW_UNUSED = Caveat(
    "view unused",
    "{name}: `view` does not change {fields}. What is seen along a view is anisotropy, "
    "alignment_angle, birefringence or extinction_angle. Name one with `columns`, or remove "
    "`view`.",
)
_NO_VIEW = Caveat(
    "view assumed",
    "{name}: with no `view`, the beam is taken along z, which is the vorticity of a shear flow. "
    "Say which you mean: a beam through the middle of a Couette cell has `view: gradient`.",
)
_TILTED = Caveat(
    "q out of the plane",
    "{name}: in {count} rows Qz is over a fifth of |q|. They are taken as if in the plane of the "
    "detector, which is right only at rest. Leave them out with `where` or `range`.",
)
_SQUARED = Caveat(
    "power for polarisers",
    "{name}: `power: 2` describes the light between crossed polarisers only while the retardance "
    "is small and the extinction angle does not turn against them. Otherwise give "
    "optics.polariser, and fit `transmission` with no power.",
)
_WEAK = (
    "{name}: with no concentration the retardance is taken as small, and the scale includes the "
    "square of the volume fraction. That is 2 % off at a phase of 0.5 rad. For more, give the "
    "concentration, optics.wavelength and optics.path_length."
)


@dataclass(frozen=True, eq=False)
class Problem:
    """A model and the data to fit it to, with the settings of the search."""

    model: Model
    data: tuple[DataSet, ...]
    starts: int
    study: Study  # the first data set's, at the start
    remarks: tuple[Remark, ...]
    sensitivity: bool

    @property
    def rough_model(self) -> Model:
        """The quick model on the coarse lattice, which the search for minima uses."""
        return _rough(self.model, self.study).on(COARSE)


def _rough(model: Model, study: Study) -> Model:
    """Loosen the solver's limits, so that it can find a minimum quickly, though not measure it."""
    tolerance = max(study.solver.tolerance, _ROUGH_TOLERANCE)
    return replace(model, limits=replace(study.solver, tolerance=tolerance, max_work=_ROUGH_WORK))


def problem_of(document: Document) -> Problem:
    """Read and check a card's `fit` section and its data."""
    with document.blame("fit"):
        if document.fit is None:
            raise Mistake(
                "the key is missing. Add it, with `vary: [particle.length]` and "
                "`data: [{file: sweep.csv}]` under it."
            )
        root = document.tree | {"fit": with_data_listed(document.fit)}
        keys = FitKeys.read(root["fit"])
        if "diffusivity_factor" in keys.vary:
            root = {"diffusivity_factor": "1"} | root
        with inside("vary"):
            model = Model(document, *with_shares(root, variables_of(root, keys.vary), keys.vary))
        notes: list[Remark] = [
            f"{each.key} holds for its data set alone, so a run of the fitted card does not use it."
            for each in model.keys
            if each.number.path[0] == "fit"
        ]
        data: list[DataSet] = []
        studies = []
        for index, own in enumerate(keys.data):
            with inside("data", index):
                found = _read(model, index, own, notes)
                studies.append(study := model.study(np.zeros(len(model.variables)), found))
                if isinstance(found, patterns.Patterns):
                    data.append(found)
                    notes += _on_the_patterns(model, found, study)
                    continue
                _check_the_light(found, study)
                data.append(_where_defined(_rough(model, study), found, notes))
                notes += _on_the_power(found, study)
                if found.nominal_fraction:
                    notes += _without_concentration(_rough(model, study), data[-1])
        _check_count(data, len(model.variables))
    names = [each.name for each in data]
    data = [
        replace(d, name=f"{d.name} ({d.index})") if names.count(d.name) > 1 else d for d in data
    ]
    # A pattern shows the sizes in its form factor too, and each descent is costly.
    is_direct = all(isinstance(each, patterns.Patterns) for each in data)
    starts = keys.starts or (2 if is_direct else 2 + len(model.variables))
    return Problem(model, tuple(data), starts, studies[0], tuple(notes), keys.sensitivity)


def _read(model: Model, index: int, keys: DataKeys, notes: list[Remark]) -> DataSet:
    """Read one data set, and add to `notes` how it will be compared with the model."""
    sources, tree = model.document.sources, conditions(model.root, index)

    def read(file: str) -> DataSet:
        data = sources.arrays.get(file) or os.path.join(sources.folder, file)
        source = Source(data, keys.block, keys.decimal, keys.encoding, keys.where)
        with source.blamed():
            own, remarks = _curves_or_patterns(index, keys, source, tree)
        notes.extend(remarks)
        return own

    try:
        if keys.table is not None:
            found = read(keys.table)
        else:
            parts = [read(each.file) for each in keys.files]
            found = patterns.at_rates(parts, [each.shear_rate for each in keys.files], keys.name)
    except InputError as error:
        raise Mistake(str(error)) from None
    found = replace(found, is_on_mesh="mesh" in tree)
    fields = [series.field for series in found.series]
    # The card's own view may be meant for another data set, unless this one measures alignment.
    is_meant = "view" in model.root["fit"]["data"][index] or "order_parameter" in fields
    is_viewed = isinstance(found, patterns.Patterns) or any(find(f).is_viewed for f in fields)
    if "view" in tree and is_meant and not is_viewed:
        notes.append(_VIEW_UNUSED(name=found.name, fields=listed(fields)))
    if found.scale is None and not tree.keys() & {"volume_fraction", "concentration"}:
        found = replace(found, nominal_fraction=1.0)
    count = len(found.points)
    most = _MAX_TIMES if found.is_one_curve else _MAX_RATES
    if count > most:
        axis = found.sweep[0] if found.sweep else found.axis
        raise Mistake(
            f"{found.name} has {count:,} values of {axis}, and a fit takes {most:,} at most. "
            "Average neighbouring rows, or pick some with `range` or `where`."
        )
    if found.axis == "angular_frequency" and protocol_kind(tree) != "frequency":
        notes.append(f"{found.name}: taken as a linear oscillation, since no strain is given.")
    if found.axis == "shear_rate" and protocol_kind(tree) == "time" and "protocol" in tree:
        notes.append(
            f"{found.name}: compared with the end of the protocol. For the steady state, give "
            "this data set `protocol: none`."
        )
    return found


def _curves_or_patterns(
    index: int, keys: DataKeys, source: Source, tree: Tree
) -> tuple[DataSet, list[Remark]]:
    """Read a data set as patterns if its tables have the columns of one, and else as curves."""
    has_view = "view" in tree or "cell" in tree

    def look(table: Table) -> Any:
        pattern = patterns.find_columns(table, source, keys, "scattering" in tree)
        return pattern or assign_columns(table, keys.columns or {}, protocol_kind(tree), has_view)

    tables = selection.pick(source, look)
    found = [own for _, own in tables if isinstance(own, patterns.Found)]
    if not found:
        has_rate = any(key in tree for key in ("shear_rate", "viscosity", "rotational_diffusivity"))
        return read_data_set(index, keys, source, tables, has_rate)
    if len(found) < len(tables):
        raise TableError("it has both patterns and curves. Make each a data set.")
    section = tree.get("scattering", {})
    with inside("scattering"):
        is_whole = not isinstance(section, dict) or "q" in section
        ring = read_scattering(section).q if is_whole else ()
    kinds = tree["mixture"] if isinstance(tree.get("mixture"), list) else [{}]
    own = [isinstance(kind, dict) and "contrast" in kind for kind in kinds]
    has_contrast = "contrast" in section or all(own)
    if any(own) and not has_contrast:
        raise Mistake(f"mixture.{own.index(False)} needs a contrast, as the other kinds have one.")
    has_amount = bool(tree.keys() & {"volume_fraction", "concentration"}) or keys.scale is None
    return patterns.read_patterns(index, keys, source, found, has_contrast and has_amount, ring)


def _on_the_patterns(model: Model, data: patterns.Patterns, study: Study) -> Iterator[Remark]:
    """Check that the card gives one flow for each pattern, and say how the model is seen."""
    if not data.sweep and len(study.cases) > 1:
        raise Mistake(
            f"{data.name} has no column of shear rates, and the card has {len(study.cases)} cases. "
            "Give this data set its own `shear_rate`, and each key of the card one value."
        )
    if study.cases[0].is_periodic:
        raise Mistake("there is no pattern in an oscillation. Give this data set `protocol: none`.")
    if study.cases[0].history:
        yield f"{data.name}: compared with the pattern at the end of the protocol."
    if data.nominal_fraction and data.pixels.field == patterns.ABSOLUTE:
        yield f"{data.name}: with no concentration, the scale includes the volume fraction."
    is_moving = any(case.peclet for case in study.cases)
    if is_moving and not conditions(model.root, data.index).keys() & {"view", "cell"}:
        yield _NO_VIEW(name=data.name)
    if is_moving and (count := int(data.pixels.is_tilted.sum())):
        yield _TILTED(name=data.name, count=count)


def _check_the_light(data: DataSet, study: Study) -> None:
    """Refuse a transmission that the card cannot give, and name the keys that it lacks."""
    if all(series.field != "transmission" for series in data.series):
        return
    optics, start = study.optics, f"{data.name} is taken for light between crossed polarisers"
    if optics is None or optics.polariser is None:
        keys = "polariser: 45 deg"
        if optics is None:
            keys = f"particle_index: 1.57, solvent_index: 1.33, {keys}"
        raise Mistake(
            f"{start}. Describe yours under `optics`, as in `{keys}`, or name another field with "
            "`columns`."
        )
    lacking = [f"optics.{key}" for key in ("wavelength", "path_length") if not getattr(optics, key)]
    if not (study.lab and study.lab.volume_fraction):
        lacking.append("a concentration")
    if lacking:
        raise Mistake(
            f"{start}, which needs {listed(lacking)}. If the retardance is small, `scale: free` "
            "on a card with no concentration will do instead."
        )


def _on_the_power(data: DataSet, study: Study) -> Iterator[Remark]:
    """Remark on a squared alignment, which is a warning where the extinction angle surely turns."""
    sizes = ("birefringence", "retardance", "anisotropy", "order_parameter")
    if data.power == 2 and any(series.field in sizes for series in data.series):
        is_turning = not data.is_within_a_flow and study.flow.xy_shear_rate and study.view == "z"
        caveat = _SQUARED(name=data.name)
        yield caveat if is_turning else str(caveat)


def _first_rows(data: DataSet) -> tuple[DataSet, list[np.ndarray]]:
    """Cut the data to their two slowest rates, which are quick to predict.

    Also returns the rows kept of each series. A curve in time or position is kept whole.
    """
    slowest = np.sort(abs(data.points))[:2].max() * (1 + 1e-9)
    rows = [np.flatnonzero((abs(s.x) <= slowest) | data.is_within_a_flow) for s in data.series]
    return replace(data, series=tuple(map(Series.take, data.series, rows))), rows


def _without_concentration(model: Model, data: DataSet) -> Iterator[Remark]:
    """Check that a free scale can stand for the missing volume fraction, and note that it does.

    It can only in a field that is proportional to the volume fraction, or in a weak transmission,
    which is proportional to its square.
    """
    fields = [series.field for series in data.series if not series.is_angle]
    if "transmission" in fields:
        if len(fields) > 1:
            raise Mistake(f"one scale cannot serve {listed(fields)}. Make each a data set.")
        yield _WEAK.format(name=data.name)
        return
    trial, x = _first_rows(data)[0], np.zeros(len(model.variables))
    whole, half = (
        model.on(COARSE).predict(x, replace(trial, nominal_fraction=fraction)).values
        for fraction in (1.0, 0.5)
    )
    for series, first, second in zip(data.series, whole, half, strict=True):
        if np.allclose(first, second, 1e-9, 0, equal_nan=True):
            continue
        if not np.allclose(first, 2 * second, 1e-9, 0, equal_nan=True):
            raise Mistake(
                f"{series.field} includes the solvent's share, so a scale cannot stand for the "
                "concentration. Give a volume_fraction, and add it to `vary` if it is not known."
            )
        yield f"{data.name}: with no concentration, the scale includes the volume fraction."


def _where_defined(model: Model, data: DataSet, notes: list[Remark]) -> DataSet:
    """Drop the rows at rest of fields that need a flow. A field that the model lacks raises."""
    trial, trials = _first_rows(data)
    found = model.predict(np.zeros(len(model.variables)), trial)
    kept = []
    for series, rows, values in zip(data.series, trials, found.values, strict=True):
        keep = np.ones(len(series.x), bool)
        keep[rows] = np.isfinite(values) | bool(found.warnings)
        if not data.is_within_a_flow:
            keep[series.x != 0] = True
            keep[series.x == 0] &= series.field != SHEAR_STRESS
        if not keep.any():
            raise Mistake(f"{series.field} is not defined in this flow. Fit another field.")
        if skipped := int((~keep).sum()):
            notes.append(
                f"{data.name}: skipped {counted(skipped, 'row')} where {series.field} has no "
                f"meaning, as at rest ({listed(series.lines[~keep], 6)})."
            )
        kept.append(series.take(keep))
    return replace(data, series=tuple(kept))


def _check_count(data: list[DataSet], variables: int) -> None:
    """Refuse too few rows. A series whose errors must be estimated needs two more."""
    series = [series for each in data for series in each.series]
    unknowns = variables + sum(each.free_constants for each in data)
    needed = unknowns + 2 * sum(not each.stated for each in series)
    if (rows := sum(len(each.x) for each in series)) < needed:
        remedy = "vary fewer keys" if rows < unknowns else "give their `error`"
        raise Mistake(
            f"{counted(rows, 'row')} cannot give {counted(unknowns, 'value')} with errors. "
            f"Add data, or {remedy}.",
            "data",
        )
