"""The values of a swept key: one, a list or a range."""

import math
from dataclasses import dataclass

from hpcsim.card.mistake import Mistake

MAX_CASES = 10_000
TOO_MANY_CASES = f"the sweep has more than {MAX_CASES:,} cases. Use fewer values, or several cards."

# In a sweep of kappa, None stands for the word `lambda`.
Value = float | None


def rounded(value: float) -> float:
    """To 12 digits, so that a computed value is the same float as a typed one."""
    return float(f"{value:.12g}")


@dataclass(frozen=True)
class Listed:
    items: tuple[Value, ...]

    def values(self, lam: float = math.nan) -> list[float]:
        return [lam if item is None else item for item in self.items]


@dataclass(frozen=True)
class Range:
    start: Value
    stop: Value
    points: int | None
    step: float | None
    logarithmic: bool

    def values(self, lam: float = math.nan) -> list[float]:
        low, high = sorted(Listed((self.start, self.stop)).values(lam))
        if self.points is not None:
            shares = [i / (self.points - 1) for i in range(1, self.points - 1)]
            inner = [
                low * (high / low) ** share if self.logarithmic else low + (high - low) * share
                for share in shares
            ]
        else:
            inner = self._steps(low, high)
        values = [low, *(min(max(rounded(value), low), high) for value in inner), high]
        if self.has_typed_ends and low < high and len(set(values)) < len(values):
            raise Mistake("the values agree to 12 digits. Widen the range, or use fewer.")
        return values

    @property
    def has_typed_ends(self) -> bool:
        return self.start is not None and self.stop is not None

    def _steps(self, low: float, high: float) -> list[float]:
        assert self.step is not None
        steps = (high - low) / self.step
        if steps > MAX_CASES:
            raise Mistake(TOO_MANY_CASES)
        if self.has_typed_ends and not math.isclose(steps, round(steps), rel_tol=1e-9):
            raise Mistake(
                f"steps of {self.step:g} from {low:g} miss {high:g}. "
                "Change the step or an end, or give 'points'."
            )
        return [low + i * self.step for i in range(1, math.ceil(steps * (1 - 1e-9)))]


Sweep = Listed | Range
