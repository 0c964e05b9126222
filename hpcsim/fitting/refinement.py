"""From the rough minima that the search found to the minimum of the full data and exact model."""

import math
from dataclasses import dataclass, replace

from hpcsim.errors import InputError
from hpcsim.fitting import goodness_of_fit, noise
from hpcsim.fitting.intervals import End, Minimum
from hpcsim.fitting.objective import Objective, Point
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat

_NEAR = 0.01  # within this, the defect of the interpolation is as good as constant
_MOST_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Refined:
    minimum: Minimum
    is_reached: bool
    rivals: list[Point]  # the other minima
    misfits: list[Caveat]
    views: list[Minimum]  # for each key, the minimum in coordinates of which it is one
    # The interval of each key. There are none if the model does not fit, as χ² then means nothing.
    ends: list[tuple[End, End] | None]


def unsolvable(objective: Objective, x: Array) -> InputError:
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
    """`best` survives a stop."""

    def __init__(self, objective: Objective, starts: list[Array]) -> None:
        self.objective, self.starts = objective, starts
        self.is_robust = [data.is_robust for data in objective.data for _ in data.series]

    @property
    def best(self) -> Array:
        return self.objective.best.x if self.objective.best else self.starts[0]

    def run(self) -> Refined:
        starts = self.starts
        for _ in range(_MOST_ROUNDS):
            minimum, rivals, reached = self._descend(starts)
            misfits = goodness_of_fit.misfits(minimum)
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
        """A robust fit goes on as least squares without its outliers, so that χ² keeps its law."""
        objective, weighed = self.objective, []
        rows = zip(objective.series, point.fitted, self.is_robust, strict=True)
        for series, fitted, is_robust in rows:
            if is_robust and not keep_rows:
                series = replace(series, outlying=objective.outliers(series, fitted))
            if not series.stated:
                series = noise.with_estimated_errors(series, fitted, objective.tolerance)
            weighed.append(series)
        squares = tuple(replace(data, is_robust=False) for data in objective.data)
        self.objective = replace(objective, data=squares).with_series(weighed)
        self.objective(point.x)
