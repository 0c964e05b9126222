"""The errors and intervals of the fitted values, and whether the data determine each key.

Standard errors come from the curvature of χ² at its minimum. A 95 % interval ends where χ²,
least over the other keys, has risen by 3.84. Where the errors come from the scatter, they are
scaled by the root of the reduced χ², and Student's t replaces the normal law.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtri, stdtrit

from hpcsim.fitting.measurements import DataSet, Series
from hpcsim.fitting.objective import DOUBTFUL, Objective, Point, signal
from hpcsim.fitting.parameters import FARTHEST, Share, Variable
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.tables.table import listed

_CONFIDENCE = 0.95
_MOST_PROBES = 8
_CLOSE_ENOUGH = 0.15


@dataclass(frozen=True)
class End:
    """One end of an interval, as a distance in x."""

    distance: float
    is_open: bool = False  # χ² has not risen enough here, where the bound or the search ends
    is_held: bool = False  # χ² rose only because some key had reached the end of its search


class Minimum:
    """A minimum of χ², with the errors, correlations and intervals that follow from it.

    Stated errors are believed, unless the residuals refute them. `variance` is the factor on the
    squared errors of the data, and `quantile` is half an interval in standard errors.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self.objective, self.point = objective, point
        self.model, self.x = objective.model, point.x
        self.freedom = len(point.residuals) - objective.unknowns
        self.reduced = point.cost / self.freedom if self.freedom else math.nan
        self.chance = float(chdtrc(self.freedom, point.cost)) if self.freedom else 1.0
        self.is_believed = self.chance >= DOUBTFUL and any(each.stated for each in objective.series)
        self.variance, self.quantile = 1.0, float(ndtri((1 + _CONFIDENCE) / 2))
        if not self.is_believed:
            self.variance = max(self.reduced, 0.25)
            self.quantile = float(stdtrit(self.freedom, (1 + _CONFIDENCE) / 2))

    @cached_property
    def _jacobians(self) -> tuple[Array, Array]:
        return self.objective.jacobian(self.point, np.arange(len(self.x)), both_sides=True)

    @property
    def jacobian(self) -> Array:
        """The derivatives J of the residuals, with shape (residual, coordinate)."""
        return self._jacobians[0]

    @cached_property
    def inverse(self) -> Array:
        """The inverse of JᵀJ."""
        _, sizes, directions = np.linalg.svd(self.jacobian, full_matrices=False)
        spans = directions.T / np.maximum(sizes, max(1e-6, 1e-10 * sizes.max()))
        return spans @ spans.T

    @property
    def covariance(self) -> Array:
        return self.variance * self.inverse

    @property
    def errors(self) -> Array:
        """The standard errors of the coordinates x."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def constant_errors(self) -> Array:
        """The errors of the scales and offsets: their own noise, and that from the keys."""
        own = np.concatenate([each.variances for each in self.point.calibrations])
        derivatives = self._jacobians[1]
        inherited = np.sum(derivatives @ self.covariance * derivatives, axis=1)
        return np.sqrt(self.variance * own + abs(inherited))

    def chance_of_gain(self, gain: float, count: int) -> float:
        """How likely noise is to have lowered χ² by this much, with so many more fitted values."""
        if self.is_believed:
            return float(chdtrc(count, gain))
        return float(fdtrc(count, self.freedom, gain / count / self.variance))

    @cached_property
    def _key_covariance(self) -> Array:
        """The covariance of the keys' own x. There may be more keys than coordinates."""
        if not self.model.mixtures:
            return self.covariance
        own, steps = self.model.key_values, 1e-4 * np.eye(len(self.x))
        gradient = np.transpose([own(self.x + step) - own(self.x - step) for step in steps]) / 2e-4
        return gradient @ self.covariance @ gradient.T

    @property
    def key_errors(self) -> Array:
        """The standard error of each key's own x."""
        return np.sqrt(abs(self._key_covariance.diagonal()))

    @property
    def correlations(self) -> Array:
        """The correlation matrix of the keys."""
        return np.clip(self._key_covariance / np.outer(self.key_errors, self.key_errors), -1, 1)

    def led_by(self, key: Variable) -> "Minimum":
        """Give the same minimum, in coordinates of which one sets that key alone."""
        model = self.model.led_by(key)
        if model is self.model:
            return self
        objective = self.objective.with_model(model)
        return Minimum(objective, objective(model.converted(self.x, self.model)))

    def by_series(self) -> Iterator[tuple[DataSet, Series, Array]]:
        """Yield each data set, series and its residuals, without the rows that are left out."""
        residuals = iter(self.objective.split(self.point.residuals))
        for data in self.objective.data:
            for series in data.series:
                yield data, series.take(~series.outlying), next(residuals)

    def shift(self, change: Array) -> Array:
        """How far the minimum moves if the residuals change by this."""
        return -self.inverse @ (self.jacobian.T @ change)

    def valley(self, key: int) -> Array:
        """The direction in which the other keys best make up for a change of this one."""
        return self.inverse[key] / self.inverse[key, key]

    def rise(self, cost: float) -> float:
        """Express a χ² as a distance from the minimum, which is 1 at the ends of an interval.

        It is in proportion to the distance in x if χ² is quadratic.
        """
        return math.sqrt(max(cost - self.point.cost, 0) / self.variance) / self.quantile

    def ends(self, key: int) -> tuple[End, End]:
        """Find the lower and upper end of the interval of the coordinate with that index."""
        return self._end(key, -1), self._end(key, 1)

    def _end(self, key: int, side: int) -> End:
        """Find where χ², least over the other keys, has risen to the edge of the interval."""
        room = self.model.variables[key].reach(self.x[key], side)
        distance = min(self.quantile * self.errors[key], math.log(2), room)
        inner, inner_rise, outer, outer_rise = 0.0, 0.0, math.inf, math.inf
        anchor, direction = self.x, self.valley(key)
        # Step outward until the edge lies between `inner` and `outer`, and then close in on it.
        for _ in range(_MOST_PROBES):
            if distance < 1e-9:
                return End(0.0, is_open=True)
            x, cost = self._least_at(key, anchor, side * (distance - inner), direction)
            rise = self.rise(cost)
            is_end = abs(rise - 1) < _CLOSE_ENOUGH or (rise > 1 and inner > 0.7 * distance)
            if is_end and self._is_held(x):
                return End(distance, is_open=True, is_held=True)
            if abs(rise - 1) < _CLOSE_ENOUGH:
                return End(min(distance / rise, room), distance / rise > room)
            if rise > 1:
                outer, outer_rise = distance, rise
            elif distance >= room:
                return End(room, is_open=True)
            else:
                direction = (x - anchor) / (x - anchor)[key]
                anchor, inner, inner_rise = x, distance, rise
            if outer == math.inf:
                distance = min(distance * min(4, 1.05 / max(rise, 1e-9)), room)
            else:
                share = (
                    0.5 if outer_rise == math.inf else (1 - inner_rise) / (outer_rise - inner_rise)
                )
                distance = inner + (outer - inner) * min(max(share, 0.15), 0.85)
        # Values that make no valid card end an interval as a bound does.
        return End(distance, is_open=outer_rise == math.inf)

    def _is_held(self, x: Array) -> bool:
        """Whether χ² here depends on a key that has reached the end of its search."""
        objective = self.objective
        pairs = zip(self.model.variables, x, strict=True)
        beyond = x + [0.1 * np.sign(own) if v.is_out_of_reach(own) else 0.0 for v, own in pairs]
        return abs(objective(beyond).cost - objective(x).cost) > 0.05 * self.variance

    def _least_at(
        self, key: int, anchor: Array, step: float, direction: Array
    ) -> tuple[Array, float]:
        """Move one key by `step`, minimise over the others, and return x and χ².

        A straight valley along `direction` takes one evaluation.
        """
        objective = self.objective
        alone = anchor + step * np.eye(len(anchor))[key]
        guess = np.clip(anchor + np.clip(step * direction, -FARTHEST, FARTHEST), *objective.bounds)
        point = objective(guess)
        if len(anchor) == 1:
            return guess, point.cost
        if point.cost < math.inf:
            others = np.delete(self.jacobian, key, axis=1)
            gain = others @ np.linalg.lstsq(others, point.residuals, rcond=None)[0]
            if gain @ gain < 0.2 * self.variance and abs(guess - self.x).max() < 0.3:
                return guess, point.cost - gain @ gain
        start = min(point, objective(alone), key=lambda each: each.cost)
        found, _ = objective.minimise(start.x, key, precision=3e-3)
        return found.x, found.cost


_WIDEST = math.log(2.5)  # of an interval that still says something
_LEAST_EFFECT = 0.01  # of doubling a key, as a share of the particles' signal
# Per cent of a key for one per cent of the diffusivity, or of a stress that the solvent shares.
_MOST_LEVERAGE, _MOST_CALIBRATION = 2, 25
# A size goes as the cube root of a diffusivity, and a share about as its first power.
_MOST_FOR_A_SHARE = 3 * _MOST_LEVERAGE
_STEP = 0.02
_WITH_SOLVENT = ("suspension_viscosity", "suspension_stress_xy", "loss_modulus")

NOT_DETERMINED = Caveat(
    "not determined",
    "The data cannot determine {key}: {reason}. Hold it at a known value, or add data of another "
    "kind.",
)
_AT_A_BOUND = Caveat(
    "at a bound",
    "{key} has hit a bound, at {value}, so this is no best value. Check the units and the fixed "
    "keys; then start nearer, or widen `min` and `max`.",
)


class Identifiability:
    """Judges whether the data determine each key at a minimum.

    `leverage` is the shift of x for a relative error in the diffusivity. `calibration` is that
    for a relative error in the measured stresses that include the solvent's.
    """

    def __init__(self, minimum: Minimum, rivals: list[Point]) -> None:
        self.minimum, self.rivals = minimum, rivals
        objective, point = minimum.objective, minimum.point
        self.variables = objective.model.variables
        slower = objective.with_model(replace(objective.model, slowing=math.exp(_STEP)))
        change = slower(point.x).residuals - point.residuals
        self.leverage = minimum.shift(np.nan_to_num(change)) / _STEP
        absolute = []
        for data, series, _ in minimum.by_series():
            if data.scale is not None and series.field in _WITH_SOLVENT:
                absolute.append(series.y / series.errors)
            else:
                absolute.append(np.zeros(len(series.y)))
        self.calibration = minimum.shift(np.concatenate(absolute))

    def of(self, key: int, ends: tuple[End, End] | None) -> tuple[str, list[Remark]]:
        """Return a key's flag and the remarks on it. `ends` is None if the model does not fit."""
        variable, x = self.variables[key], self.minimum.x[key]
        room = min(
            x - variable.low, variable.high - x, *(e.distance for e in ends or () if e.is_open)
        )
        is_at_bound = room < min(0.01, self.minimum.errors[key] + 1e-4)
        found = []
        if ends and _is_wide(variable, x, ends):
            reason = f"{_allowed(variable, x, ends)}{self._partners(key)}"
            found.append(NOT_DETERMINED(key=variable.key, reason=reason))
        elif ends and not is_at_bound and (reason := self._hidden(key, ends)):
            found.append(NOT_DETERMINED(key=variable.key, reason=reason))
        if is_at_bound:
            found.append(_AT_A_BOUND(key=variable.key, value=variable.shown(x, 4)))
        if found:
            return found[0].kind, [*found]
        calibration = abs(self.calibration[key]) * variable.slope(x)
        if ends and calibration > _MOST_CALIBRATION:
            return "", [
                "The solvent bears most of the stress: 0.1 % in its viscosity, or in the "
                f"instrument's calibration, would change {variable.key} by "
                f"{calibration / 10:.2g} %. If that is in doubt, vary viscosity too."
            ]
        return "", []

    def of_derived(self, gradient: Array, reach: float) -> str:
        """Flag a function of the keys, from the gradient and half interval of its logarithm."""
        is_fragile = abs(gradient @ self.leverage) > _MOST_LEVERAGE
        return NOT_DETERMINED.kind if is_fragile or 2 * reach > _WIDEST else ""

    def _partners(self, key: int) -> str:
        """Name, as a clause, the keys that are correlated enough to make up for this one."""
        keys = self.minimum.model.keys
        own = [each.key for each in keys].index(self.variables[key].key)
        close = abs(self.minimum.correlations[own]) > 0.95
        # The shares of a mixture always make up for each other.
        kin = keys[own].number.path[:-2] if isinstance(keys[own], Share) else None
        names = [
            each.key
            for n, each in enumerate(keys)
            if close[n]
            and n != own
            and not (isinstance(each, Share) and each.number.path[:-2] == kin)
        ]
        return f", as {listed(names)} can make up for it" if names else ""

    def _hidden(self, key: int, ends: tuple[End, End]) -> str:
        """Say why a key is not determined although its interval is narrow, or return "".

        The interval may hold only near this minimum, or only if all else is exact.
        """
        minimum, variable = self.minimum, self.variables[key]
        for rival in self.rivals:
            apart = rival.x[key] - minimum.x[key]
            is_outside = abs(apart) > 1.5 * ends[int(apart > 0)].distance + 0.02
            if is_outside and minimum.rise(rival.cost) < 1.5:
                return f"another minimum, at {variable.shown(rival.x[key], 3)}, fits about as well"
        slope = variable.slope(minimum.x[key])
        doubling = minimum.valley(key) * math.log(2) / slope
        changes = minimum.objective.split(minimum.jacobian @ doubling)
        effect = max(
            float(np.linalg.norm(change)) / max(signal(series, residuals), 1e-300)
            for change, (_, series, residuals) in zip(changes, minimum.by_series(), strict=True)
        )
        if effect < _LEAST_EFFECT:
            return (
                f"doubling it would change the curves by only {100 * effect:.1g} %"
                f"{self._partners(key)}, and the model is not that exact"
            )
        leverage = abs(self.leverage[key]) * slope
        if leverage > (_MOST_FOR_A_SHARE if isinstance(variable, Share) else _MOST_LEVERAGE):
            return (
                "an error of 1 % in the rotational diffusivity, from the temperature, the solvent "
                f"or the true shape, would change it by {leverage:.2g} %"
            )
        return ""


def _is_wide(variable: Variable, x: float, ends: tuple[End, End]) -> bool:
    """Whether an interval is too wide, or too open, to determine its key."""
    open_ends = sum(end.is_open for end in ends)
    ratio = variable.value(x + ends[1].distance) / variable.value(x - ends[0].distance)
    too_wide = math.log(ratio) > _WIDEST / (1 + open_ends)
    return too_wide or open_ends == 2 or any(end.is_held for end in ends)


def _allowed(variable: Variable, x: float, ends: tuple[End, End]) -> str:
    """Describe an interval in words, for a warning."""
    below, above = variable.shown(x - ends[0].distance, 2), variable.shown(x + ends[1].distance, 2)
    if ends[0].is_open and ends[1].is_open:
        return f"they allow anything from {below} to {above} at least"
    if ends[0].is_open or ends[1].is_open:
        limit, kind = (above, "an upper") if ends[0].is_open else (below, "a lower")
        return f"they give only {kind} limit, of {limit}"
    return f"they allow anything from {below} to {above}"
