"""The outcome of a fit as a user gets it: the class `Fit`, its parts, its report and its figure."""

import json
import math
import os
import textwrap
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsim.card import Number
from hpcsim.errors import InputError
from hpcsim.fitting import saving
from hpcsim.fitting.lattice import FINE
from hpcsim.fitting.measurements import POSITIONS, DataSet, si_unit
from hpcsim.fitting.model import size_density, typed_centre
from hpcsim.fitting.patterns import Patterns
from hpcsim.fitting.problem import Problem
from hpcsim.model import Array
from hpcsim.observables.text import aligned, number, with_error
from hpcsim.observables.warnings import NOT_DILUTE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hpcsim.plotting.fits import SizePanel


@dataclass(frozen=True)
class Parameter:
    """A fitted key, in SI units.

    Attributes:
        value: The best value.
        error: Its standard error. Infinite if the data do not depend on it; NaN after a stop.
        unit: Such as "m"; empty if it has none.
        interval: The 95 % interval from the profile of χ². An end that is open is NaN.
        flag: Empty if the value can be trusted, and else why not, such as "not determined".
        shifts: How far the value moves with a free "offset", and with the other "family" of size
            distributions. Those that do not apply are absent.
    """

    value: float
    error: float
    unit: str
    interval: tuple[float, float]
    flag: str
    shifts: dict[str, float]


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """One measured field with its fit, in SI units and in the order of the rows given.

    Attributes:
        name: The data set's.
        axis: What `x` is, such as "shear_rate".
        axis_unit: The unit of `x`.
        field: What `measured` is.
        x: The rates, angular frequencies, times or positions, or for a pattern each pixel's |q|.
        measured: The data.
        error: Their errors, as given or as estimated from the scatter.
        fitted: The model as it is measured: scale × field^power + offset.
        scale: The data set's factor on the model.
        scale_error: Its standard error, or 0 if it is fixed.
        power: The data set's power of the field.
        offset: The baseline, or the zero of an angle.
        offset_error: Its standard error, or 0 if it is fixed.
        left_out: Whether `loss: robust` took each row for an outlier.
        azimuth: For a pattern, that of each pixel in degrees, less `azimuth_zero`. Else None.
        shear_rate: For a pattern, that of each pixel, or NaN without lab units. Else None.
    """

    name: str
    axis: str
    axis_unit: str
    field: str
    x: Array
    measured: Array
    error: Array
    fitted: Array
    scale: float
    scale_error: float
    power: float
    offset: float
    offset_error: float
    left_out: np.ndarray
    azimuth: Array | None = None
    shear_rate: Array | None = None

    @property
    def residuals(self) -> Array:
        """The misses in units of the errors, (measured − fitted)/error."""
        return (self.measured - self.fitted) / self.error


@dataclass(frozen=True)
class Alternative:
    """The fit made again under another assumption.

    Attributes:
        label: The assumption, such as "with a free offset".
        chi_squared_change: Below 0 if it fits better.
    """

    label: str
    chi_squared_change: float


@dataclass(frozen=True)
class FittedSize:
    """A fitted size distribution, in metres.

    Attributes:
        family: "log-normal" or "Schulz".
        by: Whether it counts particles by "number" or by "volume", and so what its averages are.
        mean: Its mean, ⟨L⟩.
        std: Its standard deviation.
        power: The p for which the data determine ⟨Lᵖ⁺¹⟩/⟨Lᵖ⟩ best.
        weighted_mean: That mean, with its error.
    """

    family: str
    by: str
    mean: float
    std: float
    power: int
    weighted_mean: Parameter


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The outcome of a fit. Printing it gives the report.

    Attributes:
        parameters: A `Parameter` for each varied key.
        correlations: Their correlation matrix, in the same order.
        reduced_chi_squared: χ² for each degree of freedom.
        degrees_of_freedom: Rows less fitted values.
        warnings: The reasons not to trust the values. Read them.
        notes: How the data were read, and what the model assumes.
        data: A `FittedSeries` for each field of each data set.
        complete: False if the fit was stopped early, with the best values so far.
        warning_kinds: A short fixed name for each warning, for scripts to test.
        alternatives: An `Alternative` for each name in the parameters' `shifts`.
        sizes: A `FittedSize` for each size distribution that was varied, such as "particle.length".
    """

    parameters: dict[str, Parameter]
    correlations: Array
    reduced_chi_squared: float
    degrees_of_freedom: int
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    data: tuple[FittedSeries, ...]
    complete: bool
    _problem: Problem
    _x: Array
    warning_kinds: tuple[str, ...]
    alternatives: dict[str, Alternative]
    sizes: dict[str, FittedSize]

    def __repr__(self) -> str:
        return _report(self)

    @property
    def card(self) -> dict[str, Any]:
        """The keys with the fitted values, at the first data set's rates: `solve(**fit.card)`."""
        return saving.keywords(self._problem, self._x)

    def plot(self, *, bare: bool = False) -> "Figure":
        """Draw the data, the fit, the residuals and any size distribution.

        Args:
            bare: Whether to leave out the footnote with the fitted values, as for a paper.
        """
        return _draw_fit(self, bare)

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the fitted card, the report, the rows and the figure, and return their paths.

        Either all are written or none. A stopped fit does not replace a finished one.

        Args:
            path: One of them, by its suffix (.yaml, .json, .csv, .png, .pdf or .svg), or a result
                (.h5). The rest go beside it. Any other name is the start of all their names.
        """
        return saving.save(self, saving.targets(self._problem, path))

    def to_json(self) -> str:
        """Return everything but the card as JSON, with null for what is not finite."""
        return _as_json(self)


_WIDTH = 100
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _signed(value: float, digits: int = 2) -> str:
    sign = "+" if value > 0 else ""
    return sign + number(value, digits)


def _cells(name: str, typed: Number, parameter: Parameter) -> list[str]:
    """Format a parameter as a row of the report, in the unit that it was typed in.

    A flagged value gets no error to be quoted with.
    """
    value, low, high = (
        (v - typed.offset) / typed.scale for v in (parameter.value, *parameter.interval)
    )
    error, unit = parameter.error / typed.scale, typed.typed_unit
    shifts = [f"{_signed(each / typed.scale)} {unit}".strip() for each in parameter.shifts.values()]
    if parameter.flag:
        return [name, f"({number(value, 3)} {unit}".strip() + ")", parameter.flag.upper(), *shifts]
    # The interval is shown down to the second digit of the error.
    decades = math.floor(math.log10(abs(value) or 1)) - math.floor(math.log10(error))
    digits = min(5, 2 + max(0, decades))
    ends = ["a bound" if math.isnan(end) else number(end, digits) for end in (low, high)]
    return [name, f"{with_error(value, error)} {unit}".strip(), " to ".join(ends), *shifts]


def _parameter_rows(fit: Fit) -> list[list[str]]:
    keys = fit._problem.model.keys
    return [_cells(each.key, each.number, fit.parameters[each.key]) for each in keys]


def _weighting(key: str, size: FittedSize) -> str:
    """Name the weighting of a size's best mean, such as "weighted by length²"."""
    power = str(size.power).translate(_SUPERSCRIPTS) if size.power > 1 else ""
    return f"weighted by {key.rpartition('.')[2]}{power}"


def _constant_rows(fit: Fit) -> list[list[str]]:
    """Format the scales and offsets that were free as rows of the report."""
    rows = {}
    for each in fit.data:
        if each.scale_error:
            rows[f"scale of {each.name}"] = with_error(each.scale, each.scale_error)
        if each.offset_error:
            unit = si_unit(each.field) if each.scale == each.power == 1 else ""
            amount = f"{with_error(each.offset, each.offset_error)} {unit}".strip()
            rows[f"offset of {each.field} in {each.name}"] = amount
    return [list(row) for row in rows.items()]


def _table(fit: Fit) -> str:
    """Lay out the fitted values, their intervals and their shifts in the alternative fits."""
    others = fit.alternatives.values()
    rows = [["key", "value", "95 % interval", *(each.label for each in others)]]
    rows += _parameter_rows(fit)
    for key, size in fit.sizes.items():
        if size.power:
            name = f"mean {key.rpartition('.')[2]} {_weighting(key, size)}"
            rows.append(
                _cells(name, typed_centre(fit._problem.model.root, key), size.weighted_mean)
            )
    rows += _constant_rows(fit)
    if others:
        rows.append(["change in χ²", "", "", *(f"{o.chi_squared_change:+z.1f}" for o in others)])
    return aligned([row + [""] * (len(rows[0]) - len(row)) for row in rows], str.ljust)


def _report(fit: Fit) -> str:
    """Write the report for people: the table, χ², the correlations, the notes and the warnings."""
    lines = [_table(fit)]
    if fit.complete:
        lines.append(
            f"\nreduced χ² = {number(fit.reduced_chi_squared, 3)}, with {fit.degrees_of_freedom} "
            f"degrees of freedom in {sum((~series.left_out).sum() for series in fit.data)} points"
        )
        for (i, first), (j, second) in combinations(enumerate(fit.parameters), 2):
            lines.append(f"correlation of {first} and {second}: {fit.correlations[i, j]:+.3f}")
    for key, size in fit.sizes.items():
        line = f"{key} is {size.family} by {size.by}."
        if size.power and not size.weighted_mean.flag:
            line += f" The data determine its mean {_weighting(key, size)} best."
        lines.append(line)
    remarks = [f"note: {note}" for note in fit.notes] + [f"warning: {w}" for w in fit.warnings]
    wrapped = [
        textwrap.fill(
            remark, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        for remark in remarks
    ]
    if wrapped:
        lines += ["", *wrapped]
    return "\n".join(lines)


def _as_json(fit: Fit) -> str:
    names = [*fit.parameters]
    plain = ("reduced_chi_squared", "degrees_of_freedom", "complete", "warnings", "notes")
    content = {
        "parameters": {key: asdict(each) for key, each in fit.parameters.items()},
        "correlations": {
            key: dict(zip(names, row, strict=True))
            for key, row in zip(names, fit.correlations, strict=True)
        },
        **{name: getattr(fit, name) for name in plain},
        "data": [
            {name: value for name, value in vars(series).items() if value is not None}
            for series in fit.data
        ],
        "warning_kinds": fit.warning_kinds,
        "alternatives": {name: asdict(each) for name, each in fit.alternatives.items()},
        "sizes": {key: asdict(each) for key, each in fit.sizes.items()},
    }
    # Reading it back turns NaN and infinity, which JSON lacks, into null.
    loose = json.dumps(content, default=np.ndarray.tolist)
    return json.dumps(json.loads(loose, parse_constant=lambda _: None))


_SMOOTH = 25  # points that make a line look like a curve


def _denser(data: DataSet) -> Array:
    """Add points between those of one sign, so that a line through them looks smooth."""
    points = data.points
    if data.axis in POSITIONS:
        count = 8 * _SMOOTH if data.is_one_curve else 3 * _SMOOTH
        return np.union1d(points, np.linspace(points[0], points[-1], count))
    more = [points]
    for side in (points[points > 0], points[points < 0]):
        if len(side) > 1:
            more.append(np.geomspace(side[0], side[-1], _SMOOTH))
    if data.axis == "time":
        more.append(np.linspace(points[0], points[-1], 8 * _SMOOTH))
    return np.unique(np.concatenate(more))


def _as_measured(series: FittedSeries, x: Array, field: Array, is_angle: bool) -> Array:
    """Apply a series' scale, power and offset to a predicted curve.

    Angles move by as many half turns as bring them to the measured ones.
    """
    with np.errstate(invalid="ignore"):
        values = series.scale * field**series.power + series.offset
    gap = np.nanmedian(series.measured - np.interp(series.x, x, values)) if is_angle else 0
    return values + 180 * np.round(gap / 180)


def _curves(fit: Fit, data: DataSet) -> list[tuple[Array, Array] | None]:
    """Predict a smooth curve for each series, or None where its rows are enough to draw one."""
    if isinstance(data, Patterns) or (len(data.points) >= _SMOOTH and not data.is_one_curve):
        return [None] * len(data.series)
    x = _denser(data)
    dense = replace(data, series=tuple(replace(series, x=x) for series in data.series))
    fields = fit._problem.rough_model.on(FINE).try_predict(fit._x, dense).values
    if np.isnan(fields).all():  # as when a line crosses a wall between two rows
        return [None] * len(data.series)
    fitted = [each for each in fit.data if each.name == data.name]
    return [
        (x, _as_measured(own, x, field, series.is_angle))
        for own, series, field in zip(fitted, data.series, fields, strict=True)
    ]


def _size_panel(fit: Fit, key: str) -> "SizePanel":
    """Tabulate a fitted size distribution for the figure, plain and with its best weighting."""
    from hpcsim.plotting.fits import SizePanel  # matplotlib is slow to import

    model = fit._problem.model
    found, typed = fit.sizes[key], typed_centre(model.root, key)
    size = model.size(fit._x, typed.path[:-2])
    longest = found.weighted_mean.value * (1 + 4 * min(size.std / size.mean, 0.6))
    values = np.linspace(max(0, size.mean - 6 * size.std), longest, 400)[1:]
    powers = {found.power: _weighting(key, found), 0: f"by {found.by}"}
    densities = {
        powers[power]: typed.scale * size_density(size, values, power) for power in sorted(powers)
    }
    name = f"{key.rpartition('.')[2]} ({typed.typed_unit})"
    return SizePanel(name, f"{found.family} {key}", values / typed.scale, densities)


def _draw_fit(fit: Fit, bare: bool) -> "Figure":
    """Draw the figure of a fit, with its values and any flags written on it."""
    from hpcsim.plotting.fits import fit_figure  # matplotlib is slow to import

    if not fit.complete:
        raise InputError("this fit was stopped early, and has no curves. Fit again from its card.")
    curves = [curve for data in fit._problem.data for curve in _curves(fit, data)]
    lines = [
        f"{key} = {value}" + (f" {rest.lower()}" if fit.parameters[key].flag else "")
        for key, value, rest, *_ in _parameter_rows(fit)
    ]
    lines.append(f"reduced χ² = {number(fit.reduced_chi_squared, 3)}")
    flags = [each.flag for each in fit.parameters.values() if each.flag]
    if NOT_DILUTE.kind in fit.warning_kinds:
        flags.append("not dilute")
    if fit.warnings and not flags:
        flags.append("see the warnings")
    alarm = ", ".join(dict.fromkeys(flags)).upper()
    sizes = [_size_panel(fit, key) for key, size in fit.sizes.items() if size.std]
    return fit_figure(fit.data, curves, sizes, lines, alarm, bare)
