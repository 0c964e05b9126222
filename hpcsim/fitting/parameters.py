"""The keys that a fit varies. Each is handled as x = ln(value/start), so it keeps its sign."""

import math
from dataclasses import dataclass
from typing import Any

from hpcsim.card.mistake import KeyPath, Mistake, shown
from hpcsim.card.numbers import Number, number_at, replaced
from hpcsim.card.schema import Kept, Method
from hpcsim.card.section import inside
from hpcsim.card.values import Amount
from hpcsim.fitting.keys import CONDITIONS, Ends
from hpcsim.observables import text

FARTHEST = math.log(10)  # an interval that has not closed by then counts as open
REACH = 100  # how far from its start a key is sought, unless it has bounds of its own


@dataclass(frozen=True)
class Variable:
    key: str
    number: Number
    low: float  # bounds on x
    high: float

    @property
    def card_key(self) -> str:
        """The top-level key that it lies under, on the card or in a data set."""
        return str(_on_a_card(self.number.path)[0])

    def reach(self, x: float, side: int) -> float:
        """How far to follow an interval on that side before it counts as open."""
        return min(x - self.low if side < 0 else self.high - x, FARTHEST)

    def slope(self, x: float) -> float:
        """The derivative of the value's logarithm, which turns an error of x into its own."""
        return 1.0

    def stretch(self, x: float, step: float) -> float:
        """The length of a step in x, on the scale on which the errors are about symmetric."""
        return abs(step)

    def is_out_of_reach(self, x: float) -> bool:
        """Whether the search ends here only because it has to end somewhere."""
        reach = math.log(REACH)
        return any(math.isclose(abs(b), reach) and abs(x - b) < 0.3 for b in (self.low, self.high))

    def value(self, x: float) -> float:
        return self.number.value * math.exp(x)

    def amount(self, x: float) -> Amount:
        return self.number.amount(self.value(x))

    def shown(self, x: float, digits: int) -> str:
        """Rounded for a sentence, in the unit that the key was typed in."""
        amount = self.amount(x)
        return f"{text.number(amount.number, digits)} {amount.unit}".strip()

    def with_error(self, x: float, spread: float) -> str:
        """Likewise, with the error that goes with this one of x."""
        spread *= self.slope(x)
        if spread > 0.5:
            return f"{self.shown(x, 2)}, though it is hardly determined"
        amount, error = self.amount(x), abs(self.value(x)) * spread / self.number.scale
        return f"{text.with_error(amount.number, error)} {amount.unit}".strip()


def _on_a_card(path: KeyPath) -> KeyPath:
    return path[3:] if path[:2] == ("fit", "data") else path


def is_share(path: KeyPath) -> bool:
    return path[-1] == "share" and path[-3:-2] == ("mixture",)


def variables_of(root: dict[str, Any], vary: dict[str, Ends]) -> tuple[Variable, ...]:
    """Read the varied keys. Shares are left without bounds, for `shares.normalised` to finish."""
    found: dict[tuple[str | int, ...], Variable] = {}
    for key, bounds in vary.items():
        number = number_at(root, key)
        own = _on_a_card(number.path)
        is_setting = own[0] in (*Method.key_names(), *Kept.key_names()) or own[-1] == "every"
        if own[0] in ("scale", "offset"):
            raise Mistake(f"{key} is not fitted this way. Remove it, and write `{own[0]}: free`.")
        if is_setting or (number.path[0] == "fit" and own[0] not in CONDITIONS):
            raise Mistake(f"{key} says how to compute, and is no part of the model. Remove it.")
        if not number.value:
            raise Mistake(f"{key} cannot start at 0. Give a rough guess on the card.")
        with inside(key):
            ends = (0, 0) if is_share(number.path) else _bounds(root, key, number, bounds)
        found[number.path] = Variable(key, number, *ends)
    return tuple(found.values())


def _bounds(root: dict[str, Any], key: str, number: Number, typed: Ends) -> tuple[float, float]:
    start = number.value
    ends = sorted((start / REACH, start * REACH))
    for side, bound in enumerate(typed):
        if bound is not None:
            given = number_at(replaced(root, {number.path: bound}), key)
            if given.unit != number.unit and given.value:
                raise Mistake(f"{shown(bound)} needs a unit like that of {number.typed(start)}.")
            ends[side] = given.value
    low, high = max(ends[0], number.low), min(ends[1], number.high)
    # A bound of 0 or beyond is as far as the logarithm needs to go.
    least, most = sorted(math.log(max(end / start, REACH**-3)) for end in (low, high))
    if not (low < high and least <= 1e-12 and most >= -1e-12 and most - least > 1e-6):
        raise Mistake(
            f"its start, {number.typed(start, 6)}, must lie between its bounds, "
            f"{number.typed(low, 6)} and {number.typed(high, 6)}. Change one of them."
        )
    return min(least, 0.0), max(most, 0.0)
