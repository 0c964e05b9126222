"""The reasons not to trust a fit, each with its remedy."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.fitting.intervals import End, Minimum
from hpcsim.fitting.measurements import DataSet, Series
from hpcsim.fitting.objective import Point
from hpcsim.fitting.parameters import Variable
from hpcsim.fitting.scatter import chance_of_trend
from hpcsim.observables.names import unit_of
from hpcsim.physics import Array
from hpcsim.study import Study
from hpcsim.tables.table import listed

_UNLIKELY = 1e-3
_WIDEST = math.log(2.5)  # of an interval that still says something
_LEAST_EFFECT = 0.01  # of doubling a key, as a share of the particles' signal
_MOST_LEVERAGE = 2  # per cent of a key for one per cent of the diffusivity
_SLENDER = 5
_STEP = 0.02


def _of_stress(series: Series) -> bool:
    return unit_of(series.field).startswith("Pa") or (
        series.field.startswith(("eta", "stress", "n1", "n2"))
        and not series.field.startswith(("n1n1", "n2n2"))
    )


def _each_series(minimum: Minimum) -> Iterator[tuple[DataSet, Series, Array]]:
    objective = minimum.objective
    residuals = iter(objective.split(minimum.point.residuals))
    for data in objective.data:
        yield from ((data, series, next(residuals)) for series in data.series)


def _signal(series: Series, residuals: Array) -> float:
    """How much of the fitted curve is beyond a Newtonian fluid's, in units of the errors."""
    fitted = series.y / series.errors - residuals
    shapes = [1 / series.errors]
    if unit_of(series.field) == "Pa" and series.x.any():
        shapes.append(series.x / series.errors)
    return min(float(np.linalg.norm(fitted - (fitted @ s) / (s @ s) * s)) for s in shapes)


def misfits(minimum: Minimum) -> list[str]:
    """Where the model does not describe the data."""
    found = []
    share = minimum.freedom / len(minimum.point.residuals)
    for data, series, residuals in _each_series(minimum):
        size = math.sqrt(np.mean(residuals**2) / share) if share else 0.0
        misses = residuals * series.errors
        # The spread that a straight line through the data would leave.
        spread = np.linalg.norm((series.y - np.median(series.y)) / series.errors)
        if size > 0.3 and chance_of_trend(series, residuals) < _UNLIKELY:
            how = "its residuals follow a trend"
        elif minimum.chance < _UNLIKELY and size > 3:
            worst = series.lines[np.argmax(abs(residuals))]
            how = f"it misses them by {size:.3g} times their error, most of all in row {worst}"
        elif (
            not series.stated
            and np.linalg.norm(residuals) > 0.5 * spread
            and (np.linalg.norm(residuals) > 0.15 * np.linalg.norm(series.y / series.errors))
        ):
            how = "it misses them by about as much as they vary"
        else:
            continue
        largest = f"{abs(misses).max():.2g} {unit_of(series.field)}".strip()
        found.append(
            f"The model does not describe the data of {series.field} in {data.name}: {how}, by up "
            f"to {largest}. The fitted values and their errors are not to be trusted. "
            f"{_likely_cause(data, series)}"
        )
    return found


def _likely_cause(data: DataSet, series: Series) -> str:
    moving = np.flatnonzero(series.x * series.y)
    if data.axis == "shear_rate" and unit_of(series.field).startswith("Pa") and len(moving) > 3:
        slowest = moving[np.argsort(abs(series.x[moving]))][: max(3, len(moving) // 4)]
        rates, values = (np.log(abs(each[slowest])) for each in (series.x, series.y))
        slope = np.polyfit(rates, values, 1)[0] if np.ptp(rates) > 0.1 else 1.0
        if slope - (unit_of(series.field) == "Pa") < -0.5:
            return (
                "The viscosity keeps rising toward low rates, as with a yield stress or a torque "
                "below the instrument's limit. Free particles have a plateau there."
            )
    return (
        "Check the units and the fixed keys, try a distribution of sizes or a free scale, or leave "
        "out doubtful rows with `range`."
    )


def scatter(minimum: Minimum) -> list[str]:
    if minimum.chance >= _UNLIKELY or not any(s.stated for s in minimum.objective.series):
        return []
    return [
        f"The data scatter {math.sqrt(minimum.reduced):.2g} times as much as their errors say "
        f"(reduced χ² = {minimum.reduced:.3g}), and the errors of the fit are enlarged to match. "
        "Check `error`, and look at the residuals."
    ]


@dataclass(frozen=True)
class Judgement:
    flag: str = ""  # why the value is no measurement, in a few words
    warning: str = ""
    note: str = ""


class Judge:
    """Tells whether the data determine each key."""

    def __init__(self, minimum: Minimum, study: Study, rivals: list[Point]) -> None:
        self.minimum, self.study, self.rivals = minimum, study, rivals
        objective, point = minimum.objective, minimum.point
        self.variables = objective.model.variables
        faster = replace(objective.model, speed=math.exp(_STEP))
        change = replace(objective, model=faster, known={})(point.x).residuals
        self.leverage = minimum.shift(np.nan_to_num(change - point.residuals)) / _STEP
        absolute = [
            series.y / series.errors * (data.scale is not None and _has_solvent(series))
            for data, series, _ in _each_series(minimum)
        ]
        self.calibration = minimum.shift(np.concatenate(absolute))

    def __call__(self, key: int, ends: tuple[End, End]) -> Judgement:
        variable, x = self.variables[key], self.minimum.point.x[key]
        name, (low, high) = variable.key, ends
        width = low.distance + high.distance
        is_wide = width > _WIDEST or (low.is_open and high.is_open) or low.is_held or high.is_held
        is_wide |= (low.is_open or high.is_open) and width > _WIDEST / 2
        nearest = min(x - variable.low, variable.high - x)
        if is_wide:
            reason = f"{_allowed(variable, x, ends)}{self._partners(key)}"
        elif nearest < min(0.01, 0.2 * width + 1e-4) or any(
            e.is_open and e.distance < 0.01 for e in ends
        ):
            return Judgement(
                "at a bound",
                f"{name} has hit a bound, at {variable.typed(x, 4)}, so this is no best value. "
                "Check the units and the fixed keys; then start nearer, or widen `min` and `max`.",
            )
        else:
            reason = self._hidden_weakness(key, ends)
        if reason:
            warning = f"The data cannot determine {name}: {reason}."
            return Judgement("not determined", f"{warning} Fix it at a known value, or add data.")
        if abs(self.calibration[key]) > 25:
            return Judgement(
                note=f"The solvent bears most of the stress: 0.1 % in its viscosity, or in the "
                f"instrument's calibration, would change {name} by "
                f"{abs(self.calibration[key]) / 10:.2g} %. If that is in doubt, vary viscosity too."
            )
        return Judgement()

    def _partners(self, key: int) -> str:
        close = abs(self.minimum.correlations[key]) > 0.95
        names = [each.key for n, each in enumerate(self.variables) if close[n] and n != key]
        return f", as {listed(names)} can make up for it" if names else ""

    def _hidden_weakness(self, key: int, ends: tuple[End, End]) -> str:
        """What a narrow interval hides: that it holds only if all else is exact, or only locally."""
        minimum, variable = self.minimum, self.variables[key]
        for rival in self.rivals:
            apart = rival.x[key] - minimum.point.x[key]
            if (
                minimum.rise(rival.cost) < 1.5
                and abs(apart) > 1.5 * ends[int(apart > 0)].distance + 0.02
            ):
                return f"another minimum, at {variable.typed(rival.x[key], 3)}, fits about as well"
        if self._is_thin_size(variable) and not any(
            _of_stress(series) and data.scale is not None
            for data, series, _ in _each_series(minimum)
        ):
            return (
                "alignment depends on it only through a logarithm, by less than a real particle "
                "differs from an ellipsoid"
            )
        changes = minimum.objective.split(minimum.jacobian @ minimum.valley(key) * math.log(2))
        effect = max(
            float(np.linalg.norm(change)) / max(_signal(series, residuals), 1e-300)
            for change, (_, series, residuals) in zip(changes, _each_series(minimum), strict=True)
        )
        if effect < _LEAST_EFFECT:
            return (
                f"doubling it would change the curves by only {100 * effect:.1g} %"
                f"{self._partners(key)}, and the model is not that exact"
            )
        if abs(self.leverage[key]) > _MOST_LEVERAGE:
            return (
                f"an error of 1 % in the rotational diffusivity, from the temperature, the solvent "
                f"or the true shape, would change it by {abs(self.leverage[key]):.2g} %"
            )
        return ""

    def _is_thin_size(self, variable: Variable) -> bool:
        path, case = variable.number.path, self.study.cases[0]
        is_rod = case.lam >= _SLENDER * case.kappa
        return ("thickness" in path and case.lam >= _SLENDER) or ("diameter" in path and is_rod)


def _has_solvent(series: Series) -> bool:
    return series.field.startswith(("suspension_viscosity", "suspension_stress_xy", "loss_"))


def _allowed(variable: Variable, x: float, ends: tuple[End, End]) -> str:
    below, above = (
        variable.typed(x + side * end.distance, 2) for side, end in zip((-1, 1), ends, strict=True)
    )
    if ends[0].is_open != ends[1].is_open:
        limit, other = (above, "smaller") if ends[0].is_open else (below, "larger")
        return f"they allow {limit}, and every {other} value that was tried"
    return f"they allow anything from {below} to {above}{' at least' if ends[0].is_open else ''}"
