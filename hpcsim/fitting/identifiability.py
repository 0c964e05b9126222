"""Whether the data determine each key."""

import math
from dataclasses import replace

import numpy as np

from hpcsim.fitting.intervals import End, Minimum
from hpcsim.fitting.noise import signal
from hpcsim.fitting.objective import Point
from hpcsim.fitting.parameters import Variable
from hpcsim.fitting.shares import Share
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.tables.table import listed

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
AT_A_BOUND = Caveat(
    "at a bound",
    "{key} has hit a bound, at {value}, so this is no best value. Check the units and the fixed "
    "keys; then start nearer, or widen `min` and `max`.",
)


class Identifiability:
    def __init__(self, minimum: Minimum, rivals: list[Point]) -> None:
        self.minimum, self.rivals = minimum, rivals
        objective, point = minimum.objective, minimum.point
        self.variables = objective.model.variables
        slower = objective.with_model(replace(objective.model, slowing=math.exp(_STEP)))
        change = slower(point.x).residuals - point.residuals
        self.leverage = minimum.shift(np.nan_to_num(change)) / _STEP
        absolute = [
            series.y / series.errors * (data.scale is not None and series.field in _WITH_SOLVENT)
            for data, series, _ in minimum.by_series()
        ]
        self.calibration = minimum.shift(np.concatenate(absolute))

    def of(self, key: int, ends: tuple[End, End] | None) -> tuple[str, list[Remark]]:
        """The key's flag, and what to say of it. There are no `ends` if the model does not fit."""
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
            found.append(AT_A_BOUND(key=variable.key, value=variable.shown(x, 4)))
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
        """The flag of a function of the keys, from its logarithm's gradient and half interval."""
        is_fragile = abs(gradient @ self.leverage) > _MOST_LEVERAGE
        return NOT_DETERMINED.kind if is_fragile or 2 * reach > _WIDEST else ""

    def _partners(self, key: int) -> str:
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
        """What a narrow interval hides: that it holds only locally, or if all else is exact."""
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
    open_ends = sum(end.is_open for end in ends)
    ratio = variable.value(x + ends[1].distance) / variable.value(x - ends[0].distance)
    too_wide = math.log(ratio) > _WIDEST / (1 + open_ends)
    return too_wide or open_ends == 2 or any(end.is_held for end in ends)


def _allowed(variable: Variable, x: float, ends: tuple[End, End]) -> str:
    below, above = variable.shown(x - ends[0].distance, 2), variable.shown(x + ends[1].distance, 2)
    if ends[0].is_open and ends[1].is_open:
        return f"they allow anything from {below} to {above} at least"
    if ends[0].is_open or ends[1].is_open:
        limit, kind = (above, "an upper") if ends[0].is_open else (below, "a lower")
        return f"they give only {kind} limit, of {limit}"
    return f"they allow anything from {below} to {above}"
