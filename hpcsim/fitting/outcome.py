"""What a fit returns.

A fit as text, as JSON and as rows.

The curves that the figure of a fit shows.

The files of a fit. Above all, a card with the fitted values that runs where it is written.

The outcome of a fit as a user gets it, able to print, draw and save itself.
"""

import io
import json
import math
import os
import textwrap
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsim import whole_files
from hpcsim.card import Number, as_text
from hpcsim.driver.job import run_study
from hpcsim.errors import InputError, option
from hpcsim.fitting.keys import CONDITIONS
from hpcsim.fitting.lattice import FINE
from hpcsim.fitting.measurements import DataSet
from hpcsim.fitting.model import RATE_KEYS, Tree, density, tree_for, typed_centre
from hpcsim.fitting.problem import Problem
from hpcsim.model import Array
from hpcsim.observables.fields import unit_of
from hpcsim.observables.results import ResultData
from hpcsim.observables.text import aligned, number, with_error
from hpcsim.observables.warnings import NOT_DILUTE
from hpcsim.plotting.fits import SizePanel, fit_figure
from hpcsim.storage.output import save as save_result
from hpcsim.tables.table import visible

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# MERGED fitting.outcome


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
        x: The rates, angular frequencies or times.
        measured: The data.
        error: Their errors, as given or as estimated from the scatter.
        fitted: The model as it is measured: scale × field^power + offset.
        scale: The data set's factor on the model.
        scale_error: Its standard error, or 0 if it is fixed.
        power: The data set's power of the field.
        offset: The baseline, or the zero of an angle.
        offset_error: Its standard error, or 0 if it is fixed.
        left_out: Whether `loss: robust` took each row for an outlier.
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

    @property
    def residuals(self) -> Array:
        """(measured − fitted)/error."""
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
class Outcome:
    """What a `Fit` holds. Its attributes are described there."""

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


# MERGED fitting.report

_WIDTH = 100
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def _signed(value: float, digits: int = 2) -> str:
    return "+" * (value > 0) + number(value, digits)


def _cells(name: str, typed: Number, parameter: Parameter) -> list[str]:
    """A parameter's cells, in the unit typed. A flagged value gets no error to be quoted with."""
    value, low, high = (
        (v - typed.offset) / typed.scale for v in (parameter.value, *parameter.interval)
    )
    error, unit = parameter.error / typed.scale, typed.typed_unit
    shifts = [f"{_signed(each / typed.scale)} {unit}".strip() for each in parameter.shifts.values()]
    if parameter.flag:
        return [name, f"({number(value, 3)} {unit}".strip() + ")", parameter.flag.upper(), *shifts]
    digits = min(
        5, 2 + max(0, math.floor(math.log10(abs(value) or 1)) - math.floor(math.log10(error)))
    )
    ends = ["a bound" if math.isnan(end) else number(end, digits) for end in (low, high)]
    return [name, f"{with_error(value, error)} {unit}".strip(), " to ".join(ends), *shifts]


def parameter_rows(fit: Outcome) -> list[list[str]]:
    keys = fit._problem.model.keys
    return [_cells(each.key, each.number, fit.parameters[each.key]) for each in keys]


def weighting(key: str, size: FittedSize) -> str:
    power = str(size.power).translate(_SUPERSCRIPTS) if size.power > 1 else ""
    return f"weighted by {key.rpartition('.')[2]}{power}"


def _constant_rows(fit: Outcome) -> list[list[str]]:
    """The scales and offsets that were free."""
    rows = {}
    for each in fit.data:
        if each.scale_error:
            rows[f"scale of {each.name}"] = with_error(each.scale, each.scale_error)
        if each.offset_error:
            unit = unit_of(each.field) if each.scale == each.power == 1 else ""
            amount = f"{with_error(each.offset, each.offset_error)} {unit}".strip()
            rows[f"offset of {each.field} in {each.name}"] = amount
    return [list(row) for row in rows.items()]


def _table(fit: Outcome) -> str:
    others = fit.alternatives.values()
    rows = [["key", "value", "95 % interval", *(each.label for each in others)]]
    rows += parameter_rows(fit)
    for key, size in fit.sizes.items():
        if size.power:
            name = f"mean {key.rpartition('.')[2]} {weighting(key, size)}"
            rows.append(
                _cells(name, typed_centre(fit._problem.model.root, key), size.weighted_mean)
            )
    rows += _constant_rows(fit)
    if others:
        rows.append(["change in χ²", "", "", *(f"{o.chi_squared_change:+z.1f}" for o in others)])
    return aligned([row + [""] * (len(rows[0]) - len(row)) for row in rows], str.ljust)


def text(fit: Outcome) -> str:
    lines = [_table(fit)]
    if fit.complete:
        lines.append(
            f"\nreduced χ² = {number(fit.reduced_chi_squared, 3)}, with {fit.degrees_of_freedom} "
            f"degrees of freedom in {sum((~series.left_out).sum() for series in fit.data)} points"
        )
        for (i, first), (j, second) in combinations(enumerate(fit.parameters), 2):
            lines.append(f"correlation of {first} and {second}: {fit.correlations[i, j]:+.3f}")
    for key, size in fit.sizes.items():
        best = f" The data determine its mean {weighting(key, size)} best."
        is_shown = bool(size.power) and not size.weighted_mean.flag
        lines.append(f"{key} is {size.family} by {size.by}.{best * is_shown}")
    remarks = [f"note: {note}" for note in fit.notes] + [f"warning: {w}" for w in fit.warnings]
    wrapped = [
        textwrap.fill(
            remark, _WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        for remark in remarks
    ]
    return "\n".join([*lines, *([""] if remarks else []), *wrapped])


def as_json(fit: Outcome) -> str:
    names = [*fit.parameters]
    plain = ("reduced_chi_squared", "degrees_of_freedom", "complete", "warnings", "notes")
    content = {
        "parameters": {key: asdict(each) for key, each in fit.parameters.items()},
        "correlations": {
            key: dict(zip(names, row, strict=True))
            for key, row in zip(names, fit.correlations, strict=True)
        },
        **{name: getattr(fit, name) for name in plain},
        "data": [asdict(series) for series in fit.data],
        "warning_kinds": fit.warning_kinds,
        "alternatives": {name: asdict(each) for name, each in fit.alternatives.items()},
        "sizes": {key: asdict(each) for key, each in fit.sizes.items()},
    }
    # Reading it back turns NaN and infinity, which JSON lacks, into null.
    loose = json.dumps(content, default=np.ndarray.tolist)
    return json.dumps(json.loads(loose, parse_constant=lambda _: None))


def rows_as_csv(fit: Outcome) -> str:
    """Data sets go by number, so that no text of the user's can pass for a formula."""
    names = [data.name for data in fit._problem.data]
    lines = ["data_set,axis,x,field,unit,measured,error,fitted,residual,left_out"]
    for each in fit.data:
        start = [names.index(each.name), each.axis]
        columns = np.column_stack([each.x, each.measured, each.error, each.fitted, each.residuals])
        for (x, *values), left_out in zip(columns.tolist(), each.left_out, strict=True):
            cells = [*start, x, each.field, unit_of(each.field), *values, int(left_out)]
            lines.append(",".join(map(str, cells)))
    return "\n".join(lines) + "\n"


# MERGED fitting.figure

_SMOOTH = 25  # points that make a line look like a curve


def _denser(points: Array, axis: str) -> Array:
    """The points, and more between those of one sign."""
    more = [points]
    for side in (points[points > 0], points[points < 0]):
        if len(side) > 1:
            more.append(np.geomspace(side[0], side[-1], _SMOOTH))
    if axis == "time":
        more.append(np.linspace(points[0], points[-1], 8 * _SMOOTH))
    return np.unique(np.concatenate(more))


def _as_measured(series: FittedSeries, x: Array, field: Array, is_angle: bool) -> Array:
    """Angles move by as many half turns as bring them to the measured ones."""
    with np.errstate(invalid="ignore"):
        values = series.scale * field**series.power + series.offset
    gap = np.nanmedian(series.measured - np.interp(series.x, x, values)) if is_angle else 0
    return values + 180 * np.round(gap / 180)


def _curves(fit: Outcome, data: DataSet) -> list[tuple[Array, Array] | None]:
    """The model between the rows, where those are too few to draw it through."""
    if len(data.points) >= _SMOOTH and data.axis != "time":
        return [None] * len(data.series)
    x = _denser(data.points, data.axis)
    dense = replace(data, series=tuple(replace(series, x=x) for series in data.series))
    fields = fit._problem.rough_model.on(FINE).try_predict(fit._x, dense).values
    fitted = [each for each in fit.data if each.name == data.name]
    return [
        (x, _as_measured(own, x, field, series.is_angle))
        for own, series, field in zip(fitted, data.series, fields, strict=True)
    ]


def _size_panel(fit: Outcome, key: str) -> SizePanel:
    model = fit._problem.model
    found, typed = fit.sizes[key], typed_centre(model.root, key)
    size = model.size(fit._x, typed.path[:-2])
    longest = found.weighted_mean.value * (1 + 4 * min(size.std / size.mean, 0.6))
    values = np.linspace(max(0, size.mean - 6 * size.std), longest, 400)[1:]
    powers = {found.power: weighting(key, found), 0: f"by {found.by}"}
    densities = {
        powers[power]: typed.scale * density(size, values, power) for power in sorted(powers)
    }
    name = f"{key.rpartition('.')[2]} ({typed.typed_unit})"
    return SizePanel(name, f"{found.family} {key}", values / typed.scale, densities)


def draw_fit(fit: Outcome) -> "Figure":
    if not fit.complete:
        raise InputError("this fit was stopped early, and has no curves. Fit again from its card.")
    curves = [curve for data in fit._problem.data for curve in _curves(fit, data)]
    lines = [
        f"{key} = {value}" + (f" {rest.lower()}" if fit.parameters[key].flag else "")
        for key, value, rest, *_ in parameter_rows(fit)
    ]
    lines.append(f"reduced χ² = {number(fit.reduced_chi_squared, 3)}")
    flags = [each.flag for each in fit.parameters.values() if each.flag]
    flags += ["not dilute"] * (NOT_DILUTE.kind in fit.warning_kinds)
    alarm = ", ".join(dict.fromkeys(flags)).upper() or ("SEE THE WARNINGS" if fit.warnings else "")
    sizes = [_size_panel(fit, key) for key, size in fit.sizes.items() if size.std]
    return fit_figure(fit.data, curves, sizes, lines, alarm)


# MERGED fitting.saving

_ALWAYS = (".yaml", ".json", ".csv", ".png")
_KINDS = {kind: kind for kind in (*_ALWAYS, ".pdf", ".svg", ".h5")} | {
    ".yml": ".yaml",
    ".hdf5": ".h5",
}
_DIGITS = 8
_MARKS_OF_A_STOP = {".yaml": b"\n# warning: Stopped early by ", ".json": b'"complete": false'}
_UNFINISHED = ".unfinished.fit"


def name_after(card: str) -> str:
    """Name a fit's files after its card. Going on from a stopped fit must not pass on its mark."""
    return f"{Path(card).stem.replace(_UNFINISHED, '.fit')}.fit"


def targets(
    problem: Problem, output: str | os.PathLike[str], card: str | None = None
) -> dict[str, Path]:
    """The file of each kind. The others have `.fit` in their names, to keep clear of the inputs."""
    name = os.path.expanduser(output)
    path = Path(name)
    if name.endswith(("/", os.sep)) or os.path.isdir(path):
        path /= name_after(card) if card else "result"
    kind = _KINDS.get(path.suffix.lower())
    if not kind and whole_files.is_stream(path):  # nothing can go beside /dev/stdout
        return {".yaml": path}
    stem = (path.stem if kind else path.name).removesuffix(".fit")
    found = {each: path.with_name(f"{stem}.fit{each}") for each in _ALWAYS}
    if kind == ".pdf":  # as `plot` does
        found |= {each: path.with_suffix(each) for each in (".pdf", ".png")}
    elif kind:
        found[kind] = path
    inputs = [card, *_files(problem.model.root, problem.model.document.sources.folder)]
    for target in found.values():
        # A fit that goes on from a fitted card may replace it.
        is_own = target.name.endswith(".fit.yaml")
        if not is_own and any(each and _is_same(target, each) for each in inputs):
            raise InputError(
                f"{target} is an input of this fit. Choose another {option('output')}."
            )
    existing = next(folder for folder in path.absolute().parents if folder.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise InputError(f"cannot write in {existing}. Choose another {option('output')}.")
    return found


def _is_same(first: Path, second: str) -> bool:
    return first.exists() and os.path.exists(second) and first.samefile(second)


def _with_files(branch: Any, change: Any) -> Any:
    """A copy in which `change` has been applied to each name of a data file."""
    if isinstance(branch, list):
        return [_with_files(item, change) for item in branch]
    if not isinstance(branch, dict):
        return branch
    return {
        key: change(value)
        if key in ("table", "file") and isinstance(value, str)
        else value
        if key == "where"
        else _with_files(value, change)
        for key, value in branch.items()
    }


def _files(root: Tree, folder: str) -> list[str]:
    names: list[str] = []
    _with_files(root, names.append)
    return [os.path.join(folder, os.path.expanduser(name)) for name in names]


def _runnable(problem: Problem, x: Array) -> Tree:
    """The card with the fitted values. Where it leaves the rates to the data, the first set's.

    It keeps its `fit` section, unless that would change what the section means.
    """
    root, document = problem.model.typed_root(x, _DIGITS), problem.model.document
    # A result of the starting values may lie at `output`, and a fit's time limit is not a run's.
    root = {key: value for key, value in root.items() if key not in ("output", "checkpoint")}
    root.setdefault("method", "solver")
    section = root.pop("fit")
    first, *others = problem.data
    whole = tree_for(root | {"fit": section}, first)
    lacking = {key: value for key, value in whole.items() if key not in root}
    items = list(section["data"])
    for data in others:
        inherited = [key for key in lacking if key in CONDITIONS]
        stray = [key for key in inherited if data.axis == "time" or key not in RATE_KEYS]
        items[data.index] = items[data.index] | {
            k: "none" for k in stray if k not in items[data.index]
        }
    clashes = "angular_frequency" in lacking and any(data.axis == "time" for data in others)
    for tree, fit in ((root, section), (root | lacking, section | {"data": items})):
        try:
            document.study(tree)
        except InputError:
            continue
        return tree if clashes and tree is not root else tree | {"fit": fit}
    return whole


def keywords(problem: Problem, x: Array) -> Tree:
    """The fitted card as the arguments of a Python call."""
    sources = problem.model.document.sources
    tree = {
        key: value for key, value in _runnable(problem, x).items() if key not in ("fit", "method")
    }
    return _with_files(
        tree, lambda name: sources.arrays.get(name) or os.path.join(sources.folder, name)
    )


def _card(fit: Outcome, path: Path) -> tuple[str, dict[Path, bytes]]:
    """Return the card's text, and files for the arrays from Python, so that it stands alone."""
    sources, folder = fit._problem.model.document.sources, path.parent.resolve()
    written: dict[str, str] = {}
    files: dict[Path, bytes] = {}

    def moved(name: str) -> str:
        if name in sources.arrays:
            own = written.setdefault(name, f"{path.stem}.data{len(written)}.npz")
            arrays: dict[str, Any] = {
                key: array.astype(str) if array.dtype == object else array
                for key, array in sources.arrays[name].items()
            }
            np.savez(buffer := io.BytesIO(), **arrays)
            files[path.with_name(own)] = buffer.getvalue()
            return own
        file = Path(sources.folder, os.path.expanduser(name)).resolve()
        # A file nearby is likely to move with the card, and one far away to stay.
        is_near = any(file.is_relative_to(above) for above in (folder, *folder.parents[:-1][:2]))
        return os.path.relpath(file, folder) if is_near else str(file)

    heading = "".join(f"# {visible(line)}".rstrip() + "\n" for line in text(fit).splitlines())
    return f"{heading}\n{as_text(_with_files(_runnable(fit._problem, fit._x), moved))}", files


def save(fit: Outcome, paths: dict[str, Path]) -> list[Path]:
    """Write the files of `targets`, all or none, and return their paths."""
    if not fit.complete:
        paths = _after_a_stop(paths)
    card, contents = _card(fit, paths[".yaml"])
    contents[paths[".yaml"]] = card.encode()
    if ".json" in paths:
        contents[paths[".json"]] = f"{as_json(fit)}\n".encode()
    if ".csv" in paths:
        contents[paths[".csv"]] = rows_as_csv(fit).encode()
    if ".png" in paths:
        contents |= _images(fit, paths)
    result = _solved(fit, card) if ".h5" in paths else None
    with whole_files.drafted(contents):
        if result is not None:
            save_result(result, paths[".h5"])
    return list(paths.values())


def _after_a_stop(paths: dict[str, Path]) -> dict[str, Path]:
    """Choose the card and the report, which are all that there is time for.

    They get other names if these would replace a finished fit, or stand among its files.
    """
    kept = {kind: path for kind, path in paths.items() if kind in _MARKS_OF_A_STOP}
    if not any(_is_finished(kind, path) for kind, path in paths.items()):
        return kept
    stem = paths[".json"].name.removesuffix(".json").removesuffix(".fit")
    return {kind: path.with_name(f"{stem}{_UNFINISHED}{kind}") for kind, path in kept.items()}


def _is_finished(kind: str, path: Path) -> bool:
    """Tell whether there is a file, and one that no stopped fit has written."""
    if whole_files.is_stream(path) or not os.path.isfile(path):
        return False
    if kind not in _MARKS_OF_A_STOP or not os.access(path, os.R_OK):
        return True
    return _MARKS_OF_A_STOP[kind] not in path.read_bytes()


def _images(fit: Outcome, paths: dict[str, Path]) -> dict[Path, bytes]:
    from hpcsim import plotting  # matplotlib is slow to import

    figure = draw_fit(fit)
    if ".pdf" in paths:
        return plotting.rendered(figure, paths[".pdf"].with_suffix(""))
    images = {paths[".png"]: plotting.image(figure, "png", dpi=200)}
    if ".svg" in paths:
        images[paths[".svg"]] = plotting.image(figure, "svg")
    return images


def _solved(fit: Outcome, card: str) -> ResultData:
    """Solve the fitted card, whose text is `card`."""
    tree = {key: value for key, value in _runnable(fit._problem, fit._x).items() if key != "fit"}
    study = fit._problem.model.document.study(tree)
    return run_study(lambda: replace(study, method="solver", card_text=card, overrides=()))


# MERGED fitting.fit


class Fit(Outcome):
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

    def __repr__(self) -> str:
        return text(self)

    @property
    def card(self) -> dict[str, Any]:
        """The keys with the fitted values, at the first data set's rates: `solve(**fit.card)`."""
        return keywords(self._problem, self._x)

    def plot(self) -> "Figure":
        """A figure of the data, the fit, the residuals and any size distribution."""
        pass  # DROP  # matplotlib is slow to import

        return draw_fit(self)

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the fitted card, the report, the rows and the figure, and return their paths.

        Either all are written or none. A stopped fit does not replace a finished one.

        Args:
            path: One of them, by its suffix (.yaml, .json, .csv, .png, .pdf or .svg), or a result
                (.h5). The rest go beside it. Any other name is the start of all their names.
        """
        return save(self, targets(self._problem, path))

    def to_json(self) -> str:
        """Everything but the card, with null for what is not finite."""
        return as_json(self)
