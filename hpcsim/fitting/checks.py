"""Checks of a finished fit: whether the model describes the data, and how much it assumes.

The residuals are searched for trends, excess scatter and outliers.

A good χ² does not confirm every assumption, so the fit is also repeated from its minimum with a
free offset, and with the other family of size distributions. Neither family is the natural one,
so a shift is a warning unless the data exclude the other family. An offset is different: freeing
it moves the values of faultless data by over two errors in a third of fits, so its shift is a
warning only if χ² falls by more than noise would make it, and otherwise a note.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from hpcsim.errors import counted
from hpcsim.fitting.intervals import NOT_DETERMINED, Minimum
from hpcsim.fitting.measurements import DataSet, Series
from hpcsim.fitting.model import FAMILY_NAMES, Family
from hpcsim.fitting.objective import UNLIKELY, Objective, chance_of_trend, robust_residuals
from hpcsim.fitting.outcome import Parameter
from hpcsim.fitting.patterns import Pixels
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.study import Study
from hpcsim.observables.fields import find, unit_of
from hpcsim.tables.table import listed

_GROSS = 0.15
_FAR = 3  # times their errors, for residuals that are more than scatter
_ENOUGH_ROWS = 12

MISFIT = Caveat(
    "model does not fit",
    "The model does not describe the data of {field} in {name}: {how}, by up to {largest}. The "
    "fitted values and their errors are not to be trusted. {cause}",
)
_SCATTER = Caveat(
    "errors too small",
    "The data scatter {ratio:.2g} times as much as their errors say (reduced χ² = {reduced:.3g}), "
    "and the errors of the fit are enlarged to match. Check `error`, and look at the residuals.",
)
_OUTLIERS = Caveat(
    "outliers",
    "{name}: the fit includes {rows}, far outside the scatter of the rest. Check the data, or "
    "give the data set `loss: robust`.",
)
_RUN_LEFT_OUT = Caveat(
    "neighbouring outliers",
    "{name}: `loss: robust` left out {rows}. Some are neighbours on one side of the curve, so they "
    "may show something that the model lacks.",
)


def misfits(minimum: Minimum) -> list[Caveat]:
    """Warn of each series that the model does not describe, with the likely cause."""
    found = []
    share = minimum.freedom / len(minimum.point.residuals)
    for data, series, residuals in minimum.by_series():
        size = math.sqrt(np.mean(residuals**2) / share) if share else 0.0
        cause = _opposite_sign(series, residuals) or _likely_cause(data, series)
        if size > 0.3 and chance_of_trend(series, residuals) < UNLIKELY:
            how = "its residuals follow a trend"
        elif minimum.chance < UNLIKELY and size > _FAR:
            worst = series.lines[np.argmax(abs(residuals))]
            how = f"it misses them by {size:.3g} times their error, most of all in row {worst}"
            cause = _bare_error(series, size) or cause
        elif not series.stated and _is_gross(series, residuals):
            how = "it misses them by more than a measurement is likely to scatter"
        else:
            continue
        largest = f"{abs(residuals * series.errors).max():.2g} {unit_of(series.field)}".strip()
        if isinstance(series, Pixels):
            largest = f"{abs(residuals).max():.2g} times the error"
        found.append(
            MISFIT(field=series.field, name=data.name, how=how, largest=largest, cause=cause)
        )
    return found


def _is_gross(series: Series, residuals: Array) -> bool:
    """Whether the residuals are too large to pass for noise of an unstated size.

    A large miss may be noise only if it leaves a clear curve, in rows enough to show a trend.
    """
    miss = np.linalg.norm(residuals)
    size = np.linalg.norm(series.y / series.errors)
    spread = np.linalg.norm((series.y - np.median(series.y)) / series.errors)
    return bool(miss > _GROSS * size and (miss > 0.5 * spread or len(residuals) < _ENOUGH_ROWS))


def _bare_error(series: Series, size: float) -> str:
    """Blame an `error` that has no unit, if in SI units it would match residuals of this size."""
    unit, scale = series.error_unit or ("", 1.0)
    if not 1 / _FAR < size * scale < _FAR:
        return ""
    meant = f"in {unit_of(series.field)}" if unit_of(series.field) else "as a plain number"
    return (
        f"The likely cause is `error`, which has no unit and so is taken in {unit}, like its "
        f"column. If you meant it {meant}, multiply it by {1 / scale:g}."
    )


def _opposite_sign(series: Series, residuals: Array) -> str:
    """Blame the sense in which a direction was measured, if data and model lean opposite ways."""
    if not (series.is_angle and find(series.field).is_viewed):
        return ""
    measured = series.y - (series.offset or 0.0)
    fitted = measured - residuals * series.errors
    if series.offset is None:
        # With the zero unknown, only the way in which the angle turns can tell.
        leanings = (measured - measured.mean()) * (fitted - fitted.mean())
    else:
        leanings = np.sin(np.radians(2 * measured)) * np.sin(np.radians(2 * fitted))
    if leanings.sum() >= -0.5 * abs(leanings).sum():
        return ""
    return (
        "The measured angles have the opposite sign to the model's, which run from the flow "
        "towards the gradient. If yours run the other way, as they do when seen from the other "
        "side, change their sign in the file. If they are 90° off, they are of the other axis."
    )


def _likely_cause(data: DataSet, series: Series) -> str:
    """Suggest why the model misses a series, from the look of the data."""
    if isinstance(series, Pixels):
        return (
            "Look at the residuals. Check the unit of q, the `view` and `azimuth_zero`, and `mask` "
            "the beam stop and bad pixels. Try a size distribution or a free `offset`, or a "
            "`range` of q that is free of smearing and of a structure factor."
        )
    if series.field == "transmission":
        return (
            "Check optics.polariser. Its angle runs as alignment_angle does, and has the opposite "
            "sign from the other side of the cell. Try a free `scale` or `offset`, or a size "
            "distribution. A strong signal needs the concentration, wavelength and path_length."
        )
    if series.field in ("order_parameter", "anisotropy") and series.y.mean() < 0:
        return (
            f"{series.field} is taken about the direction of alignment, and is never negative. "
            "For data about a fixed axis, fit order_parameter_x, order_parameter_y or "
            "order_parameter_z."
        )
    moving = np.flatnonzero(series.x * series.y)
    if data.axis == "shear_rate" and unit_of(series.field).startswith("Pa") and len(moving) > 1:
        slowest = moving[np.argsort(abs(series.x[moving]))][: max(2, len(moving) // 3)]
        rates, values = (np.log(abs(each[slowest])) for each in (series.x, series.y))
        slope = np.polyfit(rates, values, 1)[0] if np.ptp(rates) > 0.1 else 1.0
        if unit_of(series.field) == "Pa":
            slope -= 1  # from the slope of a stress to that of its viscosity
        if slope < -0.5:
            return (
                "The viscosity keeps rising toward low rates, as with a yield stress or a torque "
                "below the instrument's limit. Free particles have a plateau there."
            )
    return (
        "Check the units, the fixed keys and `error`. Try a size distribution, a free `scale` or "
        "`offset` or another `view`, or leave out doubtful rows with `range`."
    )


def scatter(minimum: Minimum) -> list[Remark]:
    """Warn if the stated errors are surely too small, or give a note if they probably are."""
    if minimum.is_believed or not any(series.stated for series in minimum.objective.series):
        return []
    caveat = _SCATTER(ratio=math.sqrt(minimum.reduced), reduced=minimum.reduced)
    return [caveat if minimum.chance < UNLIKELY else str(caveat)]


def outlying_rows(minimum: Minimum, as_given: Sequence[DataSet]) -> Iterator[Remark]:
    """Remarks on outliers that a robust fit has left out, or that least squares has kept."""
    objective = minimum.objective
    owners = [data for data in as_given for _ in data.series]
    # Least squares bends toward an outlier, and so hides it.
    constants = block_diag(*(each.design for each in minimum.point.calibrations))
    unbent = robust_residuals(np.hstack([minimum.jacobian, constants]), minimum.point.residuals)
    rows_of = zip(objective.series, minimum.point.fitted, objective.split(unbent), strict=True)
    for data, (series, fitted, residuals) in zip(owners, rows_of, strict=True):
        outlying = series.outlying
        if not data.is_robust:
            outlying = objective.outliers(series, series.y - residuals * series.errors)
        if not outlying.any():
            continue
        pairs = zip(series.lines[outlying], series.x[outlying], strict=True)
        places = listed(f"row {line} at {x:.4g} {data.axis_unit}".strip() for line, x in pairs)
        rows = f"{counted(int(outlying.sum()), 'outlying value')} of {series.field} ({places})"
        sides = np.where(outlying, np.sign(series.y - fitted), 0)[series.order]
        if not data.is_robust:
            # Along a trend the largest residuals are no outliers.
            if chance_of_trend(series, (series.y - fitted) / series.errors) >= UNLIKELY:
                yield _OUTLIERS(name=data.name, rows=rows)
        elif abs(np.convolve(sides, np.ones(3))).max() == 3:  # three in a row on one side
            yield _RUN_LEFT_OUT(name=data.name, rows=rows)
        else:
            yield f"{data.name}: `loss: robust` left out {rows}."


_BEYOND = 2  # errors, for a shift to matter
# The chance of a change in χ², below which it is significant. Noise excludes the true one of two
# families with half of that chance at most.
_SIGNIFICANT = {"offset": 0.01, "family": 0.04}

_CHANGES = "The data are fitted {how} {label}, and then {changes}. "
_OFFSET = Caveat(
    "offset",
    _CHANGES + "Check the baseline, the zero of an angle or the solvent's share, and give the data "
    "set an `offset`.",
)
_FAMILY = Caveat(
    "family",
    _CHANGES + "Unless you know the family, quote both values, or the weighted mean, which depends "
    "on it less.",
)


@dataclass(frozen=True, eq=False)
class Refit:
    """The fit repeated under another assumption, with the warning to give if its values move."""

    caveat: Caveat
    label: str
    minimum: Minimum

    @property
    def name(self) -> str:
        return self.caveat.kind


def _alternatives(
    objective: Objective, studies: list[Study]
) -> Iterator[tuple[Caveat, str, Objective]]:
    """Yield the warning, label and objective of each other assumption that applies."""
    if any(series.offset is not None for series in objective.series):
        freed = objective.with_series(replace(series, offset=None) for series in objective.series)
        yield _OFFSET, "with a free offset", freed
    samples = filter(None, (study.cases[0].sample for study in studies))
    sizes = [size for sample in samples for each in sample.populations for size in each.sizes]
    if families := {type(size) for size in sizes if isinstance(size, Family)}:
        others = [name for family, name in FAMILY_NAMES.items() if family not in families]
        label = f"as {others[0]}" if others else "with the families swapped"
        yield _FAMILY, label, objective.with_model(replace(objective.model, is_other_family=True))


def refits(minimum: Minimum, studies: list[Study]) -> Iterator[Refit]:
    """The alternative fits that differ from this one, and that there are enough rows for."""
    for caveat, label, objective in _alternatives(minimum.objective, studies):
        if len(minimum.point.residuals) > objective.unknowns:
            point, _ = objective.minimise(minimum.x, precision=1e-3)
            if np.isfinite(point.cost):
                yield Refit(caveat, label, Minimum(objective, point))


def sensitivity(
    minimum: Minimum, others: list[Refit], parameters: list[Parameter]
) -> Iterator[Remark]:
    """Remark on the refits that move a value well beyond its error.

    One flaw can mimic the other in part, so only the better refit is warned of.
    """
    for other in sorted(others, key=lambda each: each.minimum.point.cost):
        gain = minimum.point.cost - other.minimum.point.cost
        better = other.minimum if gain > 0 else minimum
        count = max(1, minimum.freedom - other.minimum.freedom)
        is_significant = better.chance_of_gain(abs(gain), count) < _SIGNIFICANT[other.name]
        if (is_significant and gain < 0) or not (changes := _changes(other, parameters)):
            continue
        how = "better" if is_significant else "about as well"
        if is_significant or other.caveat is _FAMILY:
            yield other.caveat(how=how, label=other.label, changes=changes)
            return
        said = _CHANGES.format(how=how, label=other.label, changes=changes)
        yield f"{said}The errors in the table hold only if you can rule that out."


def _changes(other: Refit, parameters: list[Parameter]) -> str:
    """Say which keys a refit moves well beyond their errors, and to what values."""
    minimum, model = other.minimum, other.minimum.model
    moved = zip(
        model.keys, model.key_values(minimum.x), minimum.key_errors, parameters, strict=True
    )
    return " and ".join(
        f"{variable.key} becomes {variable.with_error(x, spread)}"
        for variable, x, spread, own in moved
        if own.flag != NOT_DETERMINED.kind and abs(own.shifts[other.name]) > _BEYOND * own.error
    )
