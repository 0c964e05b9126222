"""Velocity gradients against time, along one path or many, read from a table.

`path_columns` finds the columns, and `path_rows` tells the paths apart. Here each path is
checked, and one with a gap or with times out of order is skipped, with its line in the file and
the remedy.

The flow must be incompressible. A trace of the gradient G is an error of interpolation, the hoop
strain of an axisymmetric flow, or a reason to refuse. A path is judged as a whole, by
∫|tr G| dt / ∫|G| dt. On 32 streamlines through OpenFOAM's pitzDaily tutorial that was at most
1.2 %, while single rows at the inlet had over 100 %.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.tables import selection
from hpcsim.tables.path_columns import PathColumns, positions
from hpcsim.tables.path_rows import GRID, LARGEST, PathRows, is_grid
from hpcsim.tables.table import BETWEEN_BLOCKS, OF_TEXT, Source, Table, TableError, listed, quoted

MAX_TRACE = 0.05


_SKIPPED_PATHS = Caveat("skipped paths", "skipped {count} of {total} paths ({names}). {reasons}")
_FIXED_PROBES = Caveat(
    "fixed probes",
    "the positions do not change with time. A particle that the flow carries sees other gradients "
    "than a fixed probe does, unless it relaxes before it has moved far. For that, give paths.",
)
_MOST_REASONS = 3


@dataclass(frozen=True, eq=False)
class Path:
    """The velocity gradient against time along one path, with its positions if they are known."""

    name: str | None
    times: Array  # strictly rising, on the user's clock
    gradients: Array  # [n, i, j] is ∂u_i/∂r_j, and traceless
    positions: Array | None = None  # [n, i], in `position_unit`
    position_unit: str | None = None
    starts_with_trace: bool = False  # whether its first row alone is beyond the limit


@dataclass(frozen=True, eq=False)
class Gradients:
    """The usable paths of a file, with remarks on how they were read."""

    paths: tuple[Path, ...]
    in_seconds: bool  # whether the numbers are in s and 1/s, or bare
    remarks: tuple[Remark, ...]
    is_dimensionless: bool = False  # whether the headers say that they are bare


def gradients(
    source: Source,
    geometry: str | None = None,
    max_trace: float = MAX_TRACE,
    order: str | None = None,
    direction: str | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    **keys: str,
) -> Gradients:
    """Read the paths in a table. Each argument is the card's key of that name.

    The other `keys` are short for entries of `columns` and `units`, as `time` and `time_unit` are.
    """
    names, stated = dict(columns or {}), dict(units or {})
    for key, value in keys.items():
        (stated if key.endswith("_unit") else names)[key.removesuffix("_unit")] = value
    paths: list[Path] = []
    skipped: dict[str | None, str] = {}
    remarks: list[Remark] = []
    timed = set()

    def layout_of(table: Table) -> PathColumns:
        try:
            return PathColumns(table, names, stated, order)
        except TableError as error:
            if (position := positions(table)) and is_grid(position.values()):
                raise type(error)(f"{GRID} If they are paths after all: {error}") from None
            raise

    with source.blamed(), np.errstate(all="ignore"):
        picked = selection.pick(
            source,
            layout_of,
            needs=lambda table: layout_of(table).used(table),
            # Without positions, the tables may as well be a rheometer's runs or intervals.
            may_join=lambda layout: layout.position is not None,
        )
        unique = len({table.name for table, _ in picked} - {""}) == len(picked)
        for table, layout in picked:
            with selection.showing(table):
                rows = PathRows(table, layout, direction)
                found, reasons = _paths(rows, geometry, max_trace)
            timed.add(rows.in_seconds)
            stem = None
            if len(picked) > 1:
                stem = table.name if unique else str(table.number)
            titles = ["/".join(filter(None, (stem, name))) or None for name in rows.names]
            remarks += rows.remarks
            paths += [replace(path, name=titles[index]) for index, path in found.items()]
            skipped |= {titles[index]: reason for index, reason in sorted(reasons.items())}
        if len(timed) > 1:
            raise TableError("some tables have units and others none. Give `time_unit`.")
        if not paths:
            count = f"none of its {len(skipped)} paths can be used. " if len(skipped) > 1 else ""
            raise TableError(f"{count}{_reasons(skipped)} {selection.choices(table)}")
    if skipped:
        total, shown = len(skipped) + len(paths), listed(map(quoted, skipped))
        why = _reasons(skipped)
        remarks.append(_SKIPPED_PATHS(count=len(skipped), total=total, names=shown, reasons=why))
    if all(
        path.positions is not None and (path.positions == path.positions[0]).all() for path in paths
    ):
        remarks.append(_FIXED_PROBES)
    is_dimensionless = all(layout.is_dimensionless for _, layout in picked)
    return Gradients(tuple(paths), timed.pop(), source.signed(remarks), is_dimensionless)


def _reasons(skipped: dict[str | None, str]) -> str:
    """Say why the first few of the skipped paths cannot be used."""
    first = list(skipped.items())[:_MOST_REASONS]
    return " ".join(why if name is None else f"Path {quoted(name)}, {why}" for name, why in first)


def _paths(
    rows: PathRows, geometry: str | None, limit: float
) -> tuple[dict[int, Path], dict[int, str]]:
    """Return the usable paths, with their trace removed, and the faults of the others.

    Both are keyed by the index of the path.
    """
    table, tensor, reasons = rows.table, rows.layout.tensor, _faults(rows)
    indices = [index for index in range(len(rows.lines)) if index not in reasons]
    if not indices:
        return {}, reasons
    order = np.concatenate([rows.lines[index] for index in indices])
    bounds = np.cumsum([0, *(len(rows.lines[index]) for index in indices)])
    # A plain slice spares a copy of a long table.
    is_in_order = np.array_equal(order, np.arange(len(table.lines)))
    taken = slice(None) if is_in_order else order
    times, values = rows.times[taken], rows.gradients[taken]
    positions = None if rows.positions is None else rows.positions[taken]
    flow = _Divergence(times, values, positions, bounds[:-1], lambda row: table.place(order[row]))
    if not geometry:
        geometry = "axisymmetric" if tensor.has_radius else None
    if tensor.doubt_of_axes and not flow.follows_the_radius((0, 2)):
        rows.remarks.append(tensor.doubt_of_axes)
    plane = flow.settle(geometry, limit, rows.remarks) or tensor.plane

    shares, traces = flow.shares(), flow.traces
    is_beyond = abs(traces) > limit * flow.norms
    for axis in plane:
        values[:, axis, axis] -= traces / len(plane)
    values += 0.0  # turns −0.0 into 0.0, so that equal flows have equal bytes
    paths = {}
    for index, share, begin, end in zip(indices, shares, bounds, bounds[1:], strict=False):
        own = slice(begin, end)
        if share > limit:
            worst = flow.place(begin + np.argmax(abs(traces[own])))
            reasons[index] = f"{worst}: {_trace_too_large(share, limit)}"
            continue
        places = None if positions is None else positions[own]
        is_rough = bool(is_beyond[begin])
        paths[index] = Path(None, times[own], values[own], places, rows.position_unit, is_rough)
    if (largest := shares[shares <= limit].max(initial=0)) > 1e-6:
        rows.remarks.append(
            f"removed a trace of up to {100 * largest:.2g} % of the gradient along a path, taking "
            "it for an error of interpolation."
        )
    return paths, reasons


_NO_GAPS = "A history can have no gaps: fill it in, or remove the row to interpolate across it."


def _broken_lines(rows: PathRows) -> dict[int, int]:
    """Map the line of a row to an unusable line: its own, or one after it that is no row.

    Text that labels a block, or that stands just before a path's first row, breaks nothing.
    """
    table, firsts = rows.table, set(rows.firsts.tolist()) - {0}
    texts = [line for line, why in sorted(table.unusable.items()) if why == OF_TEXT]
    if harmless := [line for line in texts if np.searchsorted(table.lines, line) in firsts]:
        rows.remarks.append(table.skipped(harmless, "of text between paths"))
    others = {line for line, why in table.unusable.items() if why != BETWEEN_BLOCKS}
    broken = sorted(others.difference(harmless), reverse=True)
    lines = np.unique(table.lines) if broken else table.lines
    owners = lines[np.maximum(np.searchsorted(lines, broken, side="right") - 1, 0)]
    return dict(zip(owners.tolist(), broken, strict=True))


def _faults(rows: PathRows) -> dict[int, str]:
    """Find the first fault of each path that has any, by the index of the path."""
    broken = _broken_lines(rows)
    is_bad = rows.is_across | np.isin(rows.table.lines, list(broken))
    if rows.labels:
        is_bad |= rows.labels.lacking
    for column in rows.layout.required:
        is_bad |= ~(abs(column.numbers) <= LARGEST)
    reasons = {}
    for index, own in enumerate(rows.lines):
        bad = own[is_bad[own]]
        reason = _fault_of_row(rows, bad.min(), broken) if len(bad) else _fault_of_times(rows, own)
        if reason:
            reasons[index] = reason
    return reasons


def _fault_of_row(rows: PathRows, row: int, broken: dict[int, int]) -> str:
    """Say what is wrong with a bad row, and how to mend it."""
    table, place = rows.table, rows.table.place(row)
    if line := broken.get(table.lines[row]):
        return f"{table.row_word} {line} is a row {table.unusable[line]}. {_NO_GAPS}"
    if rows.labels and rows.labels.lacking[row]:
        return f"{place}: {rows.labels.column.label} names no path. Fill it in."
    for column in rows.layout.required:
        if np.isnan(column.numbers[row]):
            text = None if column.texts is None else column.texts[row]
            found = "no number" if text is None else f"{quoted(text)} in place of a number"
            return f"{place}: {column.label} has {found}. {_NO_GAPS}"
        if abs(column.numbers[row]) > LARGEST:
            return f"{place}: {column.label} is above 1e100, and may mark a gap. {_NO_GAPS}"
    return (
        f"{place}: the step to this row does not follow the velocity, so its time cannot be "
        "found. Sort the rows along the streamline, name the column that tells paths apart with "
        "`path`, or that of the times with `time`."
    )


def _fault_of_times(rows: PathRows, line: np.ndarray) -> str | None:
    """Say why a path's times make no history, or return None if they do."""
    if len(line) < 2:
        return f"{rows.table.place(line[0])}: there is only one row. A history needs two."
    times = rows.clock.numbers[line]
    if not (wrong := np.flatnonzero(np.diff(times) <= 0)).size:
        return None
    before, row = wrong[0], wrong[0] + 1
    remedy = "Sort the rows" if times[row] < times[before] else "Write more digits, remove one"
    return (
        f"{rows.table.place(line[row])}: the time {times[row]:.12g} follows "
        f"{times[before]:.12g}, but times must increase. {remedy} or, if the rows are of "
        "several paths, name the column that tells them apart with `path`."
    )


# Errors of interpolation have both signs, and seldom add up to this much of ∫ tr G dt.
_LARGE_DILATATION = 0.1
_GIVE_GEOMETRY = (
    "Give `geometry: axisymmetric` to take it for the hoop strain, or `geometry: planar` to take "
    "it for an error."
)

_TAKEN_AS_PLANAR = Caveat(
    "taken as planar",
    "the flow was taken as planar, but its trace adds up to a change of area of {change:.0%} along "
    "a path, as in an axisymmetric flow. " + _GIVE_GEOMETRY,
)
_DOUBTFUL_HOOP_STRAIN = Caveat(
    "doubtful hoop strain",
    "the hoop strain was found from the trace, but it is not the rate at which the paths leave an "
    "axis through the origin. Check `geometry`, and which velocity is radial: `columns` names "
    "each derivative.",
)


def _trace_too_large(share: float, limit: float) -> str:
    """Word the fault of a path whose trace is beyond the limit."""
    return (
        f"the gradient's trace is largest here, and along the path it is {100 * share:.3g} % of "
        f"the gradient, but the flow must be incompressible to {100 * limit:g} %. Check the "
        "columns, give `geometry` for a two-dimensional flow, or raise `max_trace`."
    )


@dataclass(frozen=True, eq=False)
class _Divergence:
    """Judges the trace of the gradient along paths.

    The paths lie end to end in the arrays, and begin at the rows `firsts`.
    """

    times: Array
    gradients: Array
    positions: Array | None
    firsts: np.ndarray
    place: Callable[[int], str]  # where a row is in the file

    @property
    def traces(self) -> Array:
        return self.gradients[:, 0, 0] + self.gradients[:, 1, 1] + self.gradients[:, 2, 2]

    @cached_property
    def norms(self) -> Array:
        """The norms of the gradients, but at least a tenth of the mean along a typical path.

        Where the flow is all but uniform, as on a centre line, the gradient is itself mostly error.
        """
        norms = np.sqrt(np.einsum("nij,nij->n", self.gradients, self.gradients))
        means = self._along_paths(norms) / self._along_paths(np.ones(len(norms)))
        return np.maximum(norms, max(0.1 * float(np.median(means)), 1e-300))

    def _integrals(self, values: Array) -> Array:
        """Integrate over the step to each row by the trapezoid rule. A path's first has 0."""
        steps = np.append(0, (values[1:] + values[:-1]) / 2 * np.diff(self.times))
        steps[self.firsts] = 0
        return steps

    def _along_paths(self, values: Array) -> Array:
        """Integrate over time along each path."""
        return np.add.reduceat(self._integrals(values), self.firsts)

    def shares(self) -> Array:
        """Compute ∫|tr G| dt / ∫|G| dt for each path."""
        return np.nan_to_num(self._along_paths(abs(self.traces)) / self._along_paths(self.norms))

    def _dilatations(self) -> Array:
        """Compute the largest |∫ tr G dt| from the start of each path."""
        sums = np.cumsum(self._integrals(self.traces))
        ends = (extreme.reduceat(sums, self.firsts) for extreme in (np.maximum, np.minimum))
        return np.maximum(*(abs(end - sums[self.firsts]) for end in ends))

    def follows_the_radius(self, plane: tuple[int, ...]) -> bool | None:
        """Whether tr G = −d(ln r)/dt for a coordinate r, or None if the positions cannot tell."""
        if self.positions is None:
            return None
        dilatations, verdict = self._integrals(self.traces), None
        for radii in (self.positions[:, axis] for axis in plane):
            growth = np.append(np.nan, np.log(radii[1:] / radii[:-1]))
            growth[self.firsts] = np.nan
            known = np.isfinite(growth)
            trace, left = (abs(each[known]).sum() for each in (dilatations, dilatations + growth))
            # In a planar flow the two are unrelated, and more is left than there was.
            if trace > 0.01 * len(self.firsts) and left < 0.7 * trace:
                return True
            if growth[known].any():
                verdict = False
        return verdict

    def _normal(self) -> tuple[int | None, bool]:
        """Find the axis across a two-dimensional flow, and whether there is a strain along it."""
        sizes = np.maximum(self.gradients.max(axis=0), -self.gradients.min(axis=0))
        is_used = sizes > 1e-6 * sizes.max()
        is_coupled = (is_used | is_used.T) & ~np.eye(3, dtype=bool)
        normals = [axis for axis in (2, 1, 0) if not is_coupled[axis].any()]
        if not normals:
            return None, False
        normal = min(normals, key=lambda axis: sizes[axis, axis])
        return normal, bool(is_used[normal, normal])

    def settle(
        self, geometry: str | None, limit: float, remarks: list[Remark]
    ) -> tuple[int, ...] | None:
        """Apply the card's `geometry`, or ask for it if the trace suggests axial symmetry.

        An axisymmetric flow gets its hoop strain, in place. For a planar one, its axes are
        returned.
        """
        if geometry is None and not self.traces.any():
            return None
        normal, has_third_strain = self._normal()
        if normal is None or has_third_strain:
            if geometry == "planar" or (geometry and normal is None):
                raise TableError(
                    f"`geometry: {geometry}` is for a two-dimensional table, but this gradient "
                    "has components out of the plane. Remove that key."
                )
            return None
        plane = tuple(axis for axis in range(3) if axis != normal)
        if geometry is None:
            remarks += self._ask_if_axisymmetric(plane, limit)
        elif geometry == "axisymmetric":
            if self.follows_the_radius(plane) is False and np.median(self.shares()) > limit:
                remarks.append(_DOUBTFUL_HOOP_STRAIN)
            self.gradients[:, normal, normal] -= self.traces
            remarks.append(f"found the hoop strain, along {'xyz'[normal]}, from the trace.")
        return plane if geometry == "planar" else None

    def _ask_if_axisymmetric(self, plane: tuple[int, ...], limit: float) -> list[Caveat]:
        """Refuse, or warn of, a plane gradient whose trace looks like a missing hoop strain."""
        follows = self.follows_the_radius(plane)
        if follows:
            raise TableError(
                "the gradient has a trace that follows the distance from an axis, as that of an "
                f"axisymmetric flow does without its third component. {_GIVE_GEOMETRY}"
            )
        dilatations = self._dilatations()
        if follows is False or np.median(dilatations) < _LARGE_DILATATION:
            return []
        if (share := self.shares().max()) > limit:
            raise TableError(
                f"{self.place(int(np.argmax(abs(self.traces))))}: the gradient's trace is "
                f"largest here, and up to {100 * share:.3g} % of the gradient along a path, as in "
                f"an axisymmetric flow without its third component. {_GIVE_GEOMETRY}"
            )
        return [_TAKEN_AS_PLANAR(change=float(np.expm1(min(dilatations.max(), 10))))]
