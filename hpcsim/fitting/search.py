"""The search for the lowest minimum of χ².

A scan tries three points for each start, within a factor of about 20 of the card's values, on a
rough model and a few of the rates. Descents begin at the card's values and at the scan's best
points. Both are spread over the ranks, with the same result for any number of them.

`Refinement` then takes the best of these rough minima to that of the full data and the exact
model. If that does not fit a scattering pattern, `from_low_q` looks for a better valley.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.errors import InputError
from hpcsim.fitting import checks
from hpcsim.fitting.intervals import End, Minimum
from hpcsim.fitting.measurements import DataSet
from hpcsim.fitting.objective import Objective, Point, with_estimated_errors
from hpcsim.fitting.parameters import Variable
from hpcsim.fitting.patterns import Patterns
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat

SCAN_FOR_EACH_START = 3
ROUGH_PRECISION = 1e-2
# How far the scan moves all sizes together, each size beside that, and any other key.
_TOGETHER, _APART, _ALONE = math.log(20), math.log(2), math.log(20)
_DISTINCT = 0.15  # in x
_MOST_CONTENDERS = 3
_SHARES_OF_Q = np.geomspace(1 / 16, 1 / 2, 7)
_COSTLIER, _CHEAP_SECONDS = 10, 3.0


def thinned(data: DataSet, variables: int) -> DataSet:
    """Keep a few rates spread over the whole curve, since each costs a solution.

    A curve along a protocol is kept whole, as one solution gives all its points.
    """
    if isinstance(data, Patterns):
        return data.thinned()
    points = data.points
    count = 6 + 2 * variables + data.free_constants
    if data.is_robust:
        count *= 2  # some of the rows may be outliers
    if data.is_on_mesh:
        count *= 2  # the signal may be confined to a short stretch of the line
    if data.is_one_curve or len(points) <= count:
        return data
    kept = points[np.linspace(0, len(points) - 1, count).round().astype(int)]
    masks = [np.isclose(series.x[:, None], kept, 1e-9, 0).any(axis=1) for series in data.series]
    pairs = zip(data.series, masks, strict=True)
    return replace(data, series=tuple(s.take(m) if 2 * m.sum() > count else s for s, m in pairs))


def scan(variables: tuple[Variable, ...], count: int) -> list[Array]:
    """The card's own values, and points spread evenly around them.

    Sizes move mostly together: that shifts a curve by decades and keeps the shape plausible.
    """
    # An additive recurrence on the generalised golden ratio fills a cube evenly at any count.
    dimensions, ratio = len(variables) + 1, 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    is_size = np.array([each.number.unit == "m" for each in variables])
    lows, highs = np.array([(each.low, each.high) for each in variables]).T
    points = [np.zeros(len(variables))]
    for index in range(1, count):
        common, *own = 2 * ((0.5 + index * ratio ** -np.arange(1.0, dimensions + 1)) % 1) - 1
        x = np.where(is_size, _TOGETHER * common + _APART * np.array(own), _ALONE * np.array(own))
        # Narrow bounds are spanned, not crowded at their ends.
        reach = np.where(is_size, _TOGETHER + _APART, _ALONE)
        points.append(x * np.minimum(1, np.where(x < 0, -lows, highs) / reach))
    return points


def affordable(objective: Objective, points: list[Array]) -> list[Array]:
    """Drop points far costlier than the first, such as large triaxial particles in fast flow."""
    costs = [sum(objective.model.seconds(x, data) for data in objective.data) for x in points]
    limit = max(_COSTLIER * costs[0], _CHEAP_SECONDS)
    return [x for x, cost in zip(points, costs, strict=True) if cost <= limit]


def best_starts(points: list[Array], costs: list[float], count: int) -> list[Array]:
    """Choose up to `count` points of the scan to descend from.

    First come the card's own values. Then come points with no better neighbour, as each may lie
    in a valley of its own, and then the best of the rest.
    """
    distances = np.linalg.norm(np.array(points)[:, None] - points, axis=-1)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, : len(points[0]) + 2]
    is_on_slope = np.array(costs)[neighbours].min(axis=1) < costs
    order = sorted(range(len(points)), key=lambda n: (n > 0, is_on_slope[n], costs[n]))
    return [points[index] for index in order if costs[index] < math.inf][:count]


def from_low_q(rough: Objective, whole: tuple[DataSet, ...]) -> Array:
    """Descend from the card's values on the centres of the patterns, then on ever more of them.

    The oscillation of a form factor makes false minima, which lie closer together the higher q
    is. Each step therefore starts within the right valley of the next.
    """
    patterns = [data for data in whole if isinstance(data, Patterns)]
    highest = max(data.radii[-1] for data in patterns)
    x = np.zeros(len(rough.model.variables))
    for share in _SHARES_OF_Q:
        centres = [centre for data in patterns if (centre := data.centre(share * highest))]
        if centres:
            objective = Objective(rough.model, tuple(centres), rough.tolerance)
            x = objective.minimise(x, precision=ROUGH_PRECISION)[0].x
    return x


def contenders(objective: Objective, minima: list[Point]) -> list[Array]:
    """The distinct minima that the full data and the exact model may yet prefer, best first."""
    minima = sorted(minima, key=lambda point: point.merit)
    best = minima[0].cost
    freedom = max(1, len(minima[0].residuals) - len(minima[0].x))
    is_stated = any(series.stated for series in objective.series)
    variance = max(best / freedom, 1.0 if is_stated else 1e-2)
    limit = best + 25 * variance  # five standard deviations
    kept: list[Array] = []
    for point in minima:
        if point.cost <= limit and all(abs(point.x - x).max() > _DISTINCT for x in kept):
            kept.append(point.x)
    return kept[:_MOST_CONTENDERS]


_NEAR = 0.01  # within this, the defect of the interpolation is as good as constant
_MOST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Refined:
    """The final minimum of a fit, with its rivals and the interval of each key."""

    minimum: Minimum
    is_reached: bool
    rivals: list[Point]  # the other minima
    misfits: list[Caveat]
    views: list[Minimum]  # for each key, the minimum in coordinates of which it is one
    # The interval of each key. There are none if the model does not fit, as χ² then means nothing.
    ends: list[tuple[End, End] | None]


def unsolvable(objective: Objective, x: Array) -> InputError:
    """Build the error for a model that has no value from any start, with its likely cause."""
    said = [
        text for data in objective.data for _, text in objective.model.predict(x, data).warnings
    ]
    remedy = "Check that the fitted fields are defined in this flow"
    if any(data.power % 1 for data in objective.data):
        remedy += ", and are not negative, which a fractional power rules out"
    return InputError(
        f"the model has no value for some rows, from any start. {said[0] if said else remedy + '.'}"
    )


class Refinement:
    """Minimises the exact χ² from several starts, and finds each key's interval.

    After an interruption, `best` is the lowest point so far.
    """

    def __init__(self, objective: Objective, starts: list[Array]) -> None:
        self.objective, self.starts = objective, starts
        self.is_robust = [data.is_robust for data in objective.data for _ in data.series]

    @property
    def best(self) -> Array:
        return self.objective.best.x if self.objective.best else self.starts[0]

    def run(self) -> Refined:
        """Find the minimum and its intervals, and start again if those lead to a lower χ²."""
        starts = self.starts
        for _ in range(_MOST_ROUNDS):
            minimum, rivals, reached = self._descend(starts)
            misfits = checks.misfits(minimum)
            keys = minimum.model.keys
            views = [minimum.led_by(key) for key in keys]
            ends = [
                None if misfits else view.ends(view.model.index(key))
                for key, view in zip(keys, views, strict=True)
            ]
            for view in views:
                if view is not minimum and (best := view.objective.best):
                    self.objective(minimum.model.converted(best.x, view.model))
            # The profile of an interval may have led to a lower χ².
            if self.objective(self.best).cost > minimum.point.cost - 0.5 * minimum.variance:
                break
            starts, reached = [self.best, *(rival.x for rival in rivals)], False
        return Refined(minimum, reached, rivals, misfits, views, ends)

    def _descend(self, starts: list[Array]) -> tuple[Minimum, list[Point], bool]:
        """Return the best minimum from these starts, the others, and whether it was reached."""
        found = [self.objective.minimise(x, precision=_NEAR) for x in starts]
        (point, reached), *others = sorted(found, key=lambda pair: pair[0].merit)
        if point.cost == math.inf:
            raise unsolvable(self.objective, point.x)
        for _ in range(_MOST_ROUNDS):
            self.objective, anchor = self.objective.anchored(point.x), point.x
            point, reached = self.objective.minimise(anchor)
            is_interpolated = any(each.is_interpolated for each in self.objective.defects or ())
            if not is_interpolated or abs(point.x - anchor).max() < _NEAR:
                break
        if any(self.is_robust) or not all(series.stated for series in self.objective.series):
            # The errors weigh the series against each other, and against the pull of the start.
            for _ in range(2):
                self._reweigh(point)
                point, reached = self.objective.minimise(point.x)
            self._reweigh(point, keep_rows=True)
        rivals = [self.objective(other.x) for other, _ in others]
        return Minimum(self.objective, self.objective(point.x)), rivals, reached

    def _reweigh(self, point: Point, keep_rows: bool = False) -> None:
        """Estimate the unstated errors at this point, and unless `keep_rows`, mark the outliers.

        A robust fit goes on as least squares without its outliers, so that χ² keeps its
        distribution.
        """
        objective, weighed = self.objective, []
        rows = zip(objective.series, point.fitted, self.is_robust, strict=True)
        for series, fitted, is_robust in rows:
            if is_robust and not keep_rows:
                series = replace(series, outlying=objective.outliers(series, fitted))
            if not series.stated:
                series = with_estimated_errors(series, fitted, objective.tolerance)
            weighed.append(series)
        squares = tuple(replace(data, is_robust=False) for data in objective.data)
        self.objective = replace(objective, data=squares).with_series(weighed)
        self.objective(point.x)
