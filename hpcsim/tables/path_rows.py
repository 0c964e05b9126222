"""Sorts the rows of a table of gradients into paths, also where the export does not name them.

A stream tracer writes one line after the other, and each starts again at the time of its seed. A
line that is traced both ways comes as two halves, of which the backward one has falling times. A
database of turbulence writes all its probes for one time, and then for the next. Where a table
has no times, they follow from dt = ds/|u| along each streamline.

`PathRows`, at the end, puts these steps together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hpcsim.errors import counted
from hpcsim.model import Array, units
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.units import factor
from hpcsim.tables.path_columns import BARE, PathColumns, Vector, labels
from hpcsim.tables.table import BETWEEN_BLOCKS, Column, Table, TableError

# A step this many times as long as both its neighbours leads to another line.
_JUMP_TO_NEXT_LINE = 3


@dataclass(eq=False)
class _Line:
    """The rows of one path, and whether they were reversed, or joined from two halves."""

    label: int  # the index of its name, or 0 in a table without names
    rows: np.ndarray  # in the order of rising time, if its times are in order at all
    is_reversed: bool = False
    is_joined: bool = False


def _probe_indices(times: Array, positions: Array) -> np.ndarray | None:
    """Number each row's probe if several fixed points are listed for each time, or give None."""
    if 2 * np.count_nonzero(np.diff(times) == 0) < len(times):
        return None
    _, firsts, indices, counts = np.unique(
        positions + 0.0, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if counts.min() < 2 or len(counts) < 2:
        return None
    return np.argsort(np.argsort(firsts))[indices.ravel()]


def _restarts(times: Array, positions: Array | None, starts: np.ndarray) -> np.ndarray:
    """Mark the rows that begin a line. `starts` marks those that begin another name."""
    if (np.diff(times) > 0)[~starts[1:]].all():
        return starts
    # The first time of each row's own name.
    seed_times = np.nan_to_num(times[starts])[np.cumsum(starts) - 1]
    at_seed = times == seed_times
    earlier, before, after = (_shifted(times, starts, shift) for shift in (-2, -1, 1))
    if (at_seed & (after < times)).any():  # only a tracer writes a backward half
        return starts | at_seed
    falls = (times < before) & ~(before < earlier)
    lengths = np.zeros(len(times)) if positions is None else _step_lengths(positions)
    jumps = lengths > _JUMP_TO_NEXT_LINE * _longest_beside(lengths)
    # One wrong time among good ones also falls, but the next row then goes on from before it.
    is_stray = (after > before) & (earlier > seed_times)
    found = falls & (((at_seed | (times <= 0)) & ~is_stray) | (jumps & (after > times)))
    if found.any():  # a seed from which the tracer made no step is a line of one row
        found |= at_seed & (before == times)
    return starts | found


def _jumps(times: Array, positions: Array) -> np.ndarray:
    """Find a line's rows that are reached by a step far longer and faster than those beside it."""
    lengths = _step_lengths(positions)[1:]
    speeds = lengths / np.diff(times)
    is_long = lengths > _JUMP_TO_NEXT_LINE * _longest_beside(lengths)
    is_fast = speeds > _JUMP_TO_NEXT_LINE * _longest_beside(speeds)
    steps = 1 + np.flatnonzero((is_long & is_fast)[1:-1])
    if not len(steps):
        return steps
    # Among steps as short as the export's digits, the speeds mean nothing.
    return 1 + steps[lengths[steps] > _JUMP_TO_NEXT_LINE * np.median(lengths)]


def _shifted(times: Array, starts: np.ndarray, shift: int) -> Array:
    """Return the time `shift` rows on, or NaN where that is beyond the rows of the same name."""
    names = np.pad(np.cumsum(starts), 2)
    window = slice(2 + shift, len(times) + 2 + shift)
    return np.where(names[window] == names[2:-2], np.pad(times, 2)[window], np.nan)


def _longest_beside(lengths: Array, reach: int = 1) -> Array:
    """Return, for each step, the longest of the `reach` steps on either side of it."""
    padded = np.pad(lengths, reach)
    shifts = (shift for shift in range(2 * reach + 1) if shift != reach)
    return reduce(np.maximum, (padded[shift : shift + len(lengths)] for shift in shifts))


def _step_lengths(positions: Array) -> Array:
    """Return the length of the step to each row, which is 0 for the first."""
    return np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1))


def _lines_of(
    pieces: list[np.ndarray], labels: np.ndarray, times: Array, seed_of: Callable[[int], bytes]
) -> list[_Line]:
    """Make lines of the pieces, with a backward one reversed and joined to its forward half.

    Each piece is the rows from one start to the next. `seed_of` tells seeds apart by their row.
    """
    seeds = [(seed_of(piece[0]), times[piece[0]]) for piece in pieces]
    traced = {
        (seed, labels[own[0]]) for seed, own in zip(seeds, pieces, strict=True) if own.size > 1
    }
    lines: list[_Line] = []
    # The halves that still lack the other, by their seed and by whether they run backwards.
    waiting: dict[tuple[object, bool], list[_Line]] = {}
    for seed, piece in zip(seeds, pieces, strict=True):
        label, steps = labels[piece[0]], np.diff(times[piece])
        is_backward = bool((steps < 0).any() and not (steps > 0).any())
        if len(piece) == 1:
            # From a seed on the boundary, one half leaves the domain at once, and nothing is lost.
            if (seed, label) not in traced:
                lines.append(_Line(label, piece))
        elif others := waiting.get((seed, not is_backward)):
            line = others.pop(next((n for n, half in enumerate(others) if half.label == label), 0))
            halves = (piece[:0:-1], line.rows) if is_backward else (line.rows[:-1], piece)
            line.rows, line.is_joined = np.concatenate(halves), True
        else:
            lines.append(_Line(label, piece[::-1] if is_backward else piece, is_backward))
            waiting.setdefault((seed, is_backward), []).append(lines[-1])
    return lines


def _one_for_each_name(lines: list[_Line]) -> list[_Line]:
    """Put lines that share a name together again, so that their times are found at fault."""
    by_label: dict[int, list[_Line]] = {}
    for line in lines:
        by_label.setdefault(line.label, []).append(line)
    return [
        own[0] if len(own) == 1 else _Line(label, np.concatenate([line.rows for line in own]))
        for label, own in by_label.items()
    ]


def _drop_repeats(rows: np.ndarray, times: Array, positions: Array, gradients: Array) -> np.ndarray:
    """Drop each row that has the time of the row before, and nearly its place and gradient.

    A tracer's last step, onto the boundary, can be shorter than the digits of its export.
    """
    repeats = 1 + np.flatnonzero(np.diff(times[rows]) == 0)
    if not len(repeats):
        return rows
    lengths = _step_lengths(positions[rows])
    own, before = gradients[rows[repeats]], gradients[rows[repeats - 1]]
    change, size = (np.linalg.norm(each, axis=(1, 2)) for each in (own - before, before))
    is_short = lengths <= 0.5 * _longest_beside(lengths)
    is_same = is_short[repeats] & (change <= 0.05 * size)
    return np.delete(rows, repeats[is_same])


# The cosine between a step and the mean of the directions at its ends. On a circle it is exactly
# 1 for any step, so this leaves room for rounding and for a coarse mesh.
_ALONG_THE_FLOW = 0.9
# A step this many times as long as the three on either side leads to another line. In pitzDaily,
# VTK's steps within a line reached 1.1 times their neighbours, and those between lines 7 or more.
_JUMP_WITHOUT_TIMES = 4
_ROUNDED_ANGLE = 0.02  # radians, by which rounding may turn a step
_MOST_OFF_THE_FLOW = 0.05  # of the length of the lines
_LEAST_ROWS = 5  # for the gradient to tell which way a line runs
LARGEST = 1e100  # a larger number marks a gap
GRID = (
    "its rows are the points of a regular grid, and not the paths of particles. Give the file as "
    "`mesh: {file: …}` in place of `protocol`, and the paths are traced for you."
)


def _seconds_per_unit(position: Vector, velocity: Vector) -> float | None:
    """Return the position's unit over the velocity's in seconds, or None if no header has one."""
    if (position.unit is None or position.has_default_unit) and velocity.unit is None:
        return None
    length = units.factor(position.unit or "", "m")
    speeds = {units.convert(1.0, column.unit or "", "m/s") for column in velocity.columns.values()}
    speed = speeds.pop()
    if length is None or speed is None or speeds:
        raise TableError(
            "it has no times, and they cannot be found from positions in "
            f"{position.unit or 'no unit'} and velocities in {velocity.unit or 'no unit'}. Give "
            "their units, as in `units: {position: mm, velocity: m/s}`, or name a column of times "
            "with `columns: {time: HEADER}`."
        )
    return length / speed


def _times_of_travel(
    positions: Array, velocities: Array, starts: np.ndarray, may_split: bool
) -> tuple[Array, np.ndarray, np.ndarray]:
    """Compute each row's time since its line began, negative on a line traced backwards.

    `starts` marks the rows at which a line is known to begin. Also returns all the starts, and
    the rows that are reached by a step across the flow. If `may_split`, such a step starts a
    line.
    """
    # These arrays describe the step to each row.
    steps, speeds = np.diff(positions, axis=0, prepend=0), np.linalg.norm(velocities, axis=1)
    lengths = np.where(starts, 0, np.linalg.norm(steps, axis=1))
    directions = velocities / np.where(speeds > 0, speeds, 1)[:, None]
    directions += np.roll(directions, 1, axis=0)
    along = np.nan_to_num(np.einsum("ij,ij->i", steps, directions))
    is_across = abs(along) <= _ALONG_THE_FLOW * lengths * np.linalg.norm(directions, axis=1)
    if 2 * np.count_nonzero(is_across & (lengths > 0)) > np.count_nonzero(lengths):
        raise TableError(
            "it has no times, and its rows do not follow the velocity, so they are no streamline. "
            "If they are the points of a mesh, give the file as `mesh: {file: …}`. If the columns "
            "were mistaken, name x, y, z and u, v, w, or the time, under `columns`."
        )
    # OpenFOAM's tracer makes runs of steps as short as its rounding, which may point anywhere.
    usual = np.median(lengths[lengths > 0]) if (lengths > 0).any() else 0.0
    if may_split:
        starts = starts | (
            lengths > _JUMP_WITHOUT_TIMES * np.maximum(_longest_beside(lengths, 3), usual / 2)
        )
        lengths[starts] = 0
    is_long = lengths > np.maximum(_longest_beside(lengths) / 2, usual / 20)
    is_across &= is_long
    senses = np.where(is_across | starts, 0, np.sign(along))
    starts = starts | _turns(senses, lengths, np.flatnonzero(is_long | starts))
    if may_split:
        starts, is_across = starts | is_across, np.zeros_like(starts)

    durations = np.nan_to_num(np.append(0, lengths[1:] / _mean_speeds(speeds)), posinf=0)
    durations[starts], along[starts] = 0, 0
    firsts = np.flatnonzero(starts)
    lines = zip(np.split(durations, firsts[1:]), np.add.reduceat(along, firsts) < 0, strict=True)
    times = [np.cumsum(-each if is_backward else each) + 0.0 for each, is_backward in lines]
    return np.concatenate(times), starts, is_across


def is_grid(positions: Array) -> bool:
    """Whether the points are those of a regular grid, listed along one axis after another."""
    if (np.count_nonzero(np.diff(positions, axis=0), axis=1) == 1).sum() <= len(positions) / 2:
        return False
    counts = [len(np.unique(coordinate)) for coordinate in positions.T]
    return sorted(counts)[1] > 2 and 2 * max(counts) < len(positions)


def _share_off_the_flow(positions: Array, velocities: Array, within: np.ndarray) -> float:
    """Measure how much of the lines' length is in steps that no streamline would make.

    Such a step is further from the direction of the flow than that turns along it. `within` marks
    the steps that stay on one line.
    """
    steps = np.diff(positions, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    directions = velocities / np.linalg.norm(velocities, axis=1, keepdims=True)
    angles = np.linalg.norm(np.cross(steps, directions[1:]), axis=1) / lengths
    is_off = angles > np.linalg.norm(np.diff(directions, axis=0), axis=1) + _ROUNDED_ANGLE
    is_off &= np.roll(is_off, 1) & np.roll(is_off, -1)  # rounding seldom turns three in a row
    return float(lengths[within & is_off].sum() / np.nansum(lengths[within]))


def _ratio(found: Array, expected: Array) -> float | None:
    """Return the factor from `found` to `expected`, or None if they are not proportional.

    Both have shape (step, 3). Steps with a gap in either are passed over.
    """
    is_known = (abs(found) < LARGEST).all(axis=1) & (abs(expected) < LARGEST).all(axis=1)
    found, expected = found[is_known], expected[is_known]
    product = np.vdot(expected, found)
    if abs(product) > _ALONG_THE_FLOW * np.linalg.norm(expected) * np.linalg.norm(found):
        return float(product / np.vdot(found, found))
    return None


def _sense(
    times: Array, positions: Array | None, velocities: Array | None, gradients: Array
) -> int:
    """Tell whether a line runs with the flow as its times rise (1) or against it (−1), or give 0.

    Positions and velocities show it directly. With only one of them the gradient may: in a steady
    flow the velocity changes by ∫G·dr, whichever way the line is followed, but dr/dt changes its
    sign with the clock.
    """
    durations = np.diff(times)[:, None]
    if positions is not None and velocities is not None:
        steps = np.diff(positions, axis=0) * np.sign(durations)
        means = velocities[1:] + velocities[:-1]
        most = np.nansum(np.linalg.norm(steps, axis=1) * np.linalg.norm(means, axis=1))
        along = np.nansum(steps * means)
        return int(np.sign(along)) if abs(along) > _ALONG_THE_FLOW * most else 0
    if len(times) < _LEAST_ROWS:
        return 0
    if positions is not None:
        steps = np.diff(positions, axis=0)
        found = steps / durations
    elif velocities is not None:
        found = (velocities[1:] + velocities[:-1]) / 2
        steps = found * durations
    else:
        return 0
    changes = np.einsum("nij,nj->ni", gradients[1:] + gradients[:-1], steps) / 2
    expected = np.cumsum(changes, axis=0) - changes / 2
    ratio = _ratio(found - found.mean(axis=0), expected - expected.mean(axis=0))
    return int(np.sign(ratio)) if ratio and 0.5 < abs(ratio) < 2 else 0


def _clock_error(
    times: Array, velocities: Array, gradients: Array, within: np.ndarray
) -> float | None:
    """Estimate the factor by which the times are too long for du/dt = G·u.

    It is None if the rows do not tell. `within` marks the steps that stay on one line.
    """
    accelerations = np.einsum("nij,nj->ni", gradients, velocities)
    expected = (accelerations[1:] + accelerations[:-1]) * np.diff(times)[:, None] / 2
    is_sound = abs(gradients).max(axis=(1, 2)) <= LARGEST
    within = within & is_sound[1:] & is_sound[:-1]
    ratio = _ratio(np.diff(velocities, axis=0)[within], expected[within])
    return ratio if ratio and ratio > 0 else None


def _turns(senses: Array, lengths: Array, judged: np.ndarray) -> np.ndarray:
    """Mark the starts of lines where one step goes with the flow and the next against it.

    The longer of the two steps is the one that leads to the new line.
    """
    turns = np.flatnonzero(senses[judged[1:]] * senses[judged[:-1]] < 0)
    before, after = judged[turns], judged[turns + 1]
    found = np.zeros(len(senses), bool)
    found[np.where(lengths[before] > lengths[after], before, after)] = True
    return found


def _mean_speeds(speeds: Array) -> Array:
    """Return the logarithmic mean speed of each step, exact if the speed is linear in distance."""
    first, last = speeds[:-1], speeds[1:]
    is_plain = (first * last == 0) | (abs(last - first) <= 1e-6 * first)
    logarithmic = (last - first) / np.log(last / first)
    return np.where(is_plain, (first + last) / 2, logarithmic)


_TRACED_BACKWARDS = Caveat(
    "traced backwards",
    "in {lines}, the rows run against the flow as the time rises, so the times were taken to "
    "count backwards from the first row. Give `direction: backward` if so, or `direction: "
    "forward`.",
)
_OTHER_DIRECTION = Caveat(
    "direction contradicted",
    "in {lines}, the rows follow the flow as the time rises, but the times are taken to count "
    "backwards, as the card says. Check `direction`.",
)
_ASSUMED_AXES = Caveat(
    "positions' axes assumed",
    "the positions {columns} were taken as {axes}, the plane of the gradient. If they are the "
    "other way round, a map's directors are wrong: name them under `columns`.",
)
_POSITION_JUMPS = Caveat(
    "position jumps",
    "{place}: the position jumps while the time goes on, and the rows were taken as one path. "
    "That is right in a periodic box. If another line begins there, add a column `path`.",
)
_MISMATCHED_UNITS = Caveat(
    "units do not match",
    "the velocities change as if the times found from them were {factor:.4g} times those of "
    "the gradient, so the positions, velocities and gradient may be in different units. Give "
    "them, as in `units: {{position: mm, velocity: m/s, gradient: 1/s}}`.",
)
_ASSUMED_SPEEDS = Caveat(
    "velocities' unit assumed",
    "the positions are in {unit}, and the velocities were taken to be in m/s. Give their unit, as "
    "in `units: {{velocity: {unit}/s}}`.",
)
_OFF_THE_FLOW = Caveat(
    "rows leave the flow",
    "along {share:.0%} of their length the lines cross the velocity, and may be no streamlines. "
    "If the rows are the points of a mesh, give the file as `mesh: {{file: …}}`. If they are "
    "paths, name the column that tells them apart with `path`, or give `path: none`.",
)
_OTHER_UNIT = 5  # units of length differ by 10 or more


class PathRows:
    """The times, gradients and positions of a table, and the rows that make each path.

    The arrays are in the table's order. `lines` has the rows of each path, in the order of time.
    """

    def __init__(self, table: Table, layout: PathColumns, direction: str | None) -> None:
        self.table, self.layout = table, layout
        self.remarks: list[Remark] = [*table.remarks, *layout.tensor.remarks]
        self.positions, self.position_unit = self._positions(layout.position)
        self.velocities = layout.velocity.values() if layout.velocity else None
        self.labels = labels(table, layout.path)
        self.is_across = np.zeros(len(table.lines), bool)  # whether a step leaves the streamline
        may_split = self.labels is None and layout.path is None
        groups = self._groups(may_split)
        order = np.argsort(groups, kind="stable")
        starts = np.append(True, np.diff(groups[order]) != 0)
        if may_split and not groups.any():
            labelled = [line for line, why in table.unusable.items() if why == BETWEEN_BLOCKS]
            starts[np.searchsorted(table.lines[:-1], labelled)] = True
        if layout.path is None:
            self._refuse_grid()
        if layout.clock:
            self.clock = layout.clock
            if may_split or self.labels:
                places = None if self.positions is None else self.positions[order]
                starts = _restarts(self.clock.numbers[order], places, starts)
        else:
            self.clock, starts = self._travel_times(layout, order, starts, may_split)
        pieces = np.split(order, np.flatnonzero(starts)[1:])
        self.firsts = order[starts]
        if layout.position and len(layout.position.columns) == len(layout.tensor.plane) == 2:
            self._turn_into_plane(layout.position, layout.tensor.plane)
        scales = layout.scales(self.clock)
        self.in_seconds = scales is not None
        seconds, rates = scales or (1.0, np.ones((3, 3)))
        self.times, self.gradients = self.clock.numbers * seconds, layout.tensor.values(rates)
        if layout.clock and direction != "forward":
            self._count_backwards(pieces, direction == "backward")
        elif not layout.clock:
            self._check_travel_times(order, starts)

        lines = _lines_of(pieces, groups, self.times, self._seed)
        if not may_split or groups.any():
            lines = _one_for_each_name(lines)
        self.names = self._names(lines, groups)
        self.lines = self._without_repeats([line.rows for line in lines])
        if layout.clock and may_split and self.positions is not None:
            self._check_for_jumps(self.positions)
        if joined := sum(line.is_joined for line in lines):
            self.remarks.append(f"joined the two halves of {counted(joined, 'line')} at the seed.")
        if backward := sum(line.is_reversed and not line.is_joined for line in lines):
            self.remarks.append(f"reversed {counted(backward, 'line')} with falling times.")

    def _positions(self, vector: Vector | None) -> tuple[Array | None, str | None]:
        """Return the positions in the unit of the first coordinate, and that unit."""
        if vector is None:
            return None, None
        values = vector.values()
        for axis, column in vector.columns.items():
            if (scale := factor(column.unit or vector.unit or "", vector.unit or "")) is None:
                self.remarks.append(f"left out the positions: {column.label} has another unit.")
                return None, None
            values[:, axis] *= scale
        return values, None if vector.unit in BARE else vector.unit

    def _refuse_grid(self) -> None:
        """Refuse a regular grid, unless its rows are streamlines, as in a straight channel."""
        if self.positions is None or self.velocities is None or not is_grid(self.positions):
            return
        clock = self.layout.clock
        if clock and _probe_indices(clock.numbers, self.positions) is not None:
            return
        is_moved = np.diff(self.positions, axis=0) != 0
        along = np.argmax(is_moved.sum(axis=0))
        speeds = np.nanmax(abs(self.velocities), axis=0)
        if np.delete(speeds, along).max() > _ROUNDED_ANGLE / 2 * speeds[along]:
            raise TableError(GRID)

    def _count_backwards(self, pieces: list[np.ndarray], is_stated: bool) -> None:
        """Mirror the times of each piece that runs upstream, or that the card says does."""
        senses = []
        for rows in pieces:
            positions = None if self.positions is None else self.positions[rows]
            velocities = None if self.velocities is None else self.velocities[rows]
            senses.append(_sense(self.times[rows], positions, velocities, self.gradients[rows]))
        # A tracer that went both ways wrote forward halves too, which the card does not mean.
        has_both = 1 in senses and -1 in senses
        backward = []
        for rows, sense in zip(pieces, senses, strict=True):
            is_meant = is_stated and not (has_both and sense > 0)
            if sense < 0 or (is_meant and self.times[rows[-1]] > self.times[rows[0]]):
                backward.append((rows, sense))
        if not backward:
            return
        clock = self.clock.numbers.copy()
        for rows, _ in backward:
            self.times[rows] = 2 * self.times[rows[0]] - self.times[rows]
            clock[rows] = 2 * clock[rows[0]] - clock[rows]
        self.clock = replace(self.clock, numbers=clock)
        if not is_stated:
            self.remarks.append(_TRACED_BACKWARDS(lines=counted(len(backward), "line")))
        elif contrary := sum(sense > 0 for _, sense in backward):
            self.remarks.append(_OTHER_DIRECTION(lines=counted(contrary, "line")))

    def _turn_into_plane(self, position: Vector, plane: tuple[int, ...]) -> None:
        """Move two coordinates into the plane of the gradient.

        A 2 × 2 gradient lies in x and y, also beside positions in r and z.
        """
        if self.positions is None or set(position.columns) == set(plane):
            return
        axes = sorted(position.columns, key=lambda axis: position.columns[axis].position)
        values, self.positions = self.positions[:, axes], np.zeros_like(self.positions)
        self.positions[:, plane] = values
        if self.velocities is not None:
            values, self.velocities = self.velocities[:, axes], np.zeros_like(self.velocities)
            self.velocities[:, plane] = values
        labels = " and ".join(position.columns[axis].label for axis in axes)
        names = " and ".join("xyz"[axis] for axis in plane)
        self.remarks.append(_ASSUMED_AXES(columns=labels, axes=names))

    def _groups(self, may_split: bool) -> np.ndarray:
        """Return the index of each row's name, or of its probe."""
        if self.labels:
            return self.labels.indices
        if may_split and self.layout.clock and self.positions is not None:
            probes = _probe_indices(self.layout.clock.numbers, self.positions)
            if probes is not None:
                return probes
        return np.zeros(len(self.table.lines), int)

    def _travel_times(
        self, layout: PathColumns, order: np.ndarray, starts: np.ndarray, may_split: bool
    ) -> tuple[Column, np.ndarray]:
        """Make a column of times from positions and velocities, and mark where lines start."""
        assert layout.position and layout.velocity and self.velocities is not None
        seconds = _seconds_per_unit(layout.position, layout.velocity)
        if self.positions is None:
            raise TableError(
                "it has no times, and its positions have different units. Give `units`."
            )
        times = np.empty(len(order))
        times[order], starts, self.is_across[order] = _times_of_travel(
            self.positions[order], self.velocities[order], starts, may_split
        )
        self.remarks.append("found the times from positions and velocities, as in a steady flow.")
        clock = Column(0, "the time of travel", None, times)
        return replace(clock, unit="s", numbers=seconds * times) if seconds else clock, starts

    def _check_travel_times(self, order: np.ndarray, starts: np.ndarray) -> None:
        """Warn if the lines leave the flow, or if the times of travel disagree with the gradient.

        Beside a unit of length from the preamble, bare velocities may be in that unit or in m/s.
        The gradient tells which.
        """
        position, velocity = self.layout.position, self.layout.velocity
        assert position and velocity and self.positions is not None and self.velocities is not None
        velocities, within = self.velocities[order], ~starts[1:]
        share = _share_off_the_flow(self.positions[order], velocities, within)
        if share > _MOST_OFF_THE_FLOW and self.layout.path is None:
            self.remarks.append(_OFF_THE_FLOW(share=share))
        error = _clock_error(self.times[order], velocities, self.gradients[order], within)
        metres = factor(position.unit or "", "m") or 1.0
        if velocity.unit is None and metres != 1:
            if error is None:
                self.times *= metres
                self.remarks.append(_ASSUMED_SPEEDS(unit=position.unit))
            elif abs(np.log(error * metres)) < abs(np.log(error)):
                self.times, error = self.times * metres, error * metres
                self.remarks.append("took the velocities to be in m/s, which suits the gradient.")
        if error and max(error, 1 / error) > _OTHER_UNIT:
            self.remarks.append(_MISMATCHED_UNITS(factor=float(f"{error:.2g}")))

    def _check_for_jumps(self, positions: Array) -> None:
        for rows in self.lines:
            if len(found := _jumps(self.times[rows], positions[rows])):
                self.remarks.append(_POSITION_JUMPS(place=self.table.place(rows[found[0]])))
                return

    def _seed(self, row: int) -> bytes:
        """Return what the two halves of a line share: a position, or else a gradient and name."""
        if self.positions is not None:
            return (self.positions[row] + 0.0).tobytes()
        label = self.labels.indices[row] if self.labels else 0
        return np.append(self.gradients[row] + 0.0, label).tobytes()

    def _names(self, lines: list[_Line], groups: np.ndarray) -> list[str | None]:
        """Name each path by its label or its number. A single unlabelled one has no name."""
        if self.labels:
            cause, names = self.labels.column.label, [self.labels.names[n.label] for n in lines]
        elif len(lines) == 1:
            return [None]
        else:
            cause = "their position" if groups.any() else "the start of each line"
            names = [str(number) for number in range(len(lines))]
        if len(lines) > 1:
            self.remarks.append(f"{cause} tells {len(lines)} paths apart.")
        return [*names]

    def _without_repeats(self, lines: list[np.ndarray]) -> list[np.ndarray]:
        if self.positions is None or np.diff(self.times[np.concatenate(lines)]).all():
            return lines
        arrays = self.times, self.positions, self.gradients
        kept = [_drop_repeats(rows, *arrays) for rows in lines]
        if count := sum(map(len, lines)) - sum(map(len, kept)):
            self.remarks.append(f"left out {counted(count, 'row')} that repeated the row before.")
        return kept
