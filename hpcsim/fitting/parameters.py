"""The keys that a fit varies, and the coordinates x in which the search moves them.

An ordinary key has x = ln(value/start), so it keeps its sign. The card's values are at x = 0.

The shares of a mixture add up to 1, so none can move alone. A varied share is a part of the
volume of all particles. The kinds whose shares are not varied take the rest, in the ratio that
the card gives them.

The search deals the volume out to one varied kind after another. A coordinate says how much of
what is left a kind gets, as the logarithm of the odds, and is scaled so that its bounds hold all
shares within theirs. If every share is varied, the last gets the rest and has no coordinate.
Only the first share depends on its own coordinate alone, so each is put first to find its
interval.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from scipy.special import expit, logit

from hpcsim.card import Number, number_at, replaced
from hpcsim.card.schema import Kept, Method
from hpcsim.card.section import inside
from hpcsim.card.tree import KeyPath, Mistake, shown
from hpcsim.card.values import Amount
from hpcsim.fitting.keys import CONDITIONS, Ends
from hpcsim.observables.text import number, with_error

FARTHEST = math.log(10)  # an interval that has not closed by then counts as open
_REACH = 100  # how far from its start a key is sought, unless it has bounds of its own


@dataclass(frozen=True)
class Variable:
    """A varied key, with its starting `number` on the card and its bounds in x."""

    key: str
    number: Number
    low: float  # bounds on x = ln(value/start)
    high: float

    @property
    def card_key(self) -> str:
        """The top-level key that it lies under, on the card or in a data set."""
        return str(_on_a_card(self.number.path)[0])

    def reach(self, x: float, side: int) -> float:
        """How far from x to follow an interval before it counts as open. `side` is −1 or 1."""
        return min(x - self.low if side < 0 else self.high - x, FARTHEST)

    def slope(self, x: float) -> float:
        """The derivative d ln(value)/dx, which turns an error of x into a relative error."""
        return 1.0

    def stretch(self, x: float, step: float) -> float:
        """The length of a step in x, on the scale on which the errors are about symmetric."""
        return abs(step)

    def is_out_of_reach(self, x: float) -> bool:
        """Whether x is near a default bound, which only keeps the search finite."""
        reach = math.log(_REACH)
        return any(math.isclose(abs(b), reach) and abs(x - b) < 0.3 for b in (self.low, self.high))

    def value(self, x: float) -> float:
        """The key's value at x, in SI units."""
        return self.number.value * math.exp(x)

    def amount(self, x: float) -> Amount:
        """The key's value at x, in the unit that it was typed in."""
        return self.number.amount(self.value(x))

    def shown(self, x: float, digits: int) -> str:
        """Format the value at x for a sentence, in the unit that the key was typed in."""
        amount = self.amount(x)
        return f"{number(amount.number, digits)} {amount.unit}".strip()

    def with_error(self, x: float, spread: float) -> str:
        """Format the value at x with its error, where `spread` is the standard error of x."""
        spread *= self.slope(x)
        if spread > 0.5:
            return f"{self.shown(x, 2)}, though it is hardly determined"
        amount, error = self.amount(x), abs(self.value(x)) * spread / self.number.scale
        return f"{with_error(amount.number, error)} {amount.unit}".strip()


def _on_a_card(path: KeyPath) -> KeyPath:
    """Return a key's path without the leading `fit.data.N` of a data set's own condition."""
    return path[3:] if path[:2] == ("fit", "data") else path


def is_share(path: KeyPath) -> bool:
    return path[-1] == "share" and path[-3:-2] == ("mixture",)


def variables_of(root: dict[str, Any], vary: dict[str, Ends]) -> tuple[Variable, ...]:
    """Find each key of `vary` on the card `root`, and check that it can be fitted.

    Shares are left without bounds, for `with_shares` to finish.
    """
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
    """Return a key's bounds in x, from those typed, the default reach and its valid range."""
    start = number.value
    ends = sorted((start / _REACH, start * _REACH))
    for side, bound in enumerate(typed):
        if bound is not None:
            given = number_at(replaced(root, {number.path: bound}), key)
            if given.unit != number.unit and given.value:
                raise Mistake(f"{shown(bound)} needs a unit like that of {number.typed(start)}.")
            ends[side] = given.value
    low, high = max(ends[0], number.low), min(ends[1], number.high)
    # A bound of 0 or beyond is as far as the logarithm needs to go.
    least, most = sorted(math.log(max(end / start, _REACH**-3)) for end in (low, high))
    if not (low < high and least <= 1e-12 and most >= -1e-12 and most - least > 1e-6):
        raise Mistake(
            f"its start, {number.typed(start, 6)}, must lie between its bounds, "
            f"{number.typed(low, 6)} and {number.typed(high, 6)}. Change one of them."
        )
    return min(least, 0.0), max(most, 0.0)


SHARE_DIGITS = 11  # on a card, so that the shares add up to 1 as closely as its reader asks
_TRACE = 1e-6  # stands for a share of 0


def _log_odds(share: float) -> float:
    return float(logit(min(max(share, 1e-15), 1 - 1e-15)))


@dataclass(frozen=True)
class Share(Variable):
    """A varied share. Its x is the logarithm of its odds, less that at the start."""

    def reach(self, x: float, side: int) -> float:
        return x - self.low if side < 0 else self.high - x

    def slope(self, x: float) -> float:
        return 1 - self.value(x)

    def stretch(self, x: float, step: float) -> float:
        # The curves are nearly linear in a share.
        return abs(self.value(x + step) / self.value(x) - 1) / self.slope(x)

    def is_out_of_reach(self, x: float) -> bool:
        return False

    def value(self, x: float) -> float:
        return float(expit(_log_odds(self.number.value) + x))

    def x_of(self, value: float) -> float:
        """The x at which the share has this value."""
        return _log_odds(value) - _log_odds(self.number.value)


@dataclass(frozen=True)
class Mixture:
    """A mixture with varied shares, which maps the search's coordinates to shares and back."""

    varied: tuple[Share, ...]  # in the order in which they are dealt
    held: tuple[Number, ...]  # the other kinds' shares at the start
    least_held: float  # of them together

    @property
    def dealt(self) -> tuple[Share, ...]:
        """The shares that have a coordinate."""
        return self.varied if self.held else self.varied[:-1]

    def led_by(self, key: Variable) -> "Mixture":
        """Put that share first, if it is one of these."""
        return replace(self, varied=tuple(sorted(self.varied, key=lambda each: each != key)))

    def _room(self, index: int, left: float) -> tuple[float, float]:
        """Give the least and most log-odds of a share in what is left, so that the rest can fit."""
        own, later = self.varied[index], self.varied[index + 1 :]
        least_later = sum(each.value(each.low) for each in later) + self.least_held
        most_held = 1.0 if self.held else 0.0
        most_later = sum(each.value(each.high) for each in later) + most_held
        low = max(own.value(own.low), left - most_later)
        high = min(own.value(own.high), left - least_later)
        return _log_odds(low / left), _log_odds(high / left)

    def _places(self, shares: Sequence[float]) -> Iterator[float]:
        """Say where each share lies in its room, from 0 to the width of its own bounds."""
        left = 1.0
        for index, (own, share) in enumerate(zip(self.dealt, shares, strict=False)):
            low, high = self._room(index, left)
            part = (_log_odds(share / left) - low) / max(high - low, 1e-9)
            yield min(max(part, 0), 1) * (own.high - own.low)
            left = max(left - share, 1e-15)

    @cached_property
    def _starts(self) -> list[float]:
        return list(self._places([each.number.value for each in self.varied]))

    @property
    def variables(self) -> list[Share]:
        """The search's coordinates, with their bounds."""
        pairs = zip(self.dealt, self._starts, strict=True)
        return [replace(own, low=-start, high=own.high - own.low - start) for own, start in pairs]

    def coordinates(self, shares: Sequence[float]) -> list[float]:
        """Find the coordinates that give these varied shares."""
        pairs = zip(self._places(shares), self._starts, strict=True)
        return [place - start for place, start in pairs]

    def shares(self, x: Sequence[float]) -> dict[Number, float]:
        """Give the share of every kind at these coordinates."""
        found, left = {}, 1.0
        for index, own in enumerate(self.dealt):
            low, high = self._room(index, left)
            odds = low + (high - low) * (self._starts[index] + x[index]) / (own.high - own.low)
            found[own.number] = left * float(expit(odds))
            left *= float(expit(-odds))
        rest = self.held or (self.varied[-1].number,)
        total = sum(each.value for each in rest)
        return found | {each: left * each.value / total for each in rest}


def with_shares(
    root: dict[str, Any], keys: Sequence[Variable], vary: dict[str, Ends]
) -> tuple[dict[str, Any], tuple[Variable, ...], tuple[Mixture, ...]]:
    """Turn the varied shares among `keys` into `Share`s of the whole volume.

    Returns the card, all the keys, and the mixtures that the shares belong to. The fitted shares
    add up to 1, so the card's bounds are rewritten to mean the same beside them.
    """
    mixtures, bounds = [], dict(vary)
    for path in dict.fromkeys(key.number.path[:-2] for key in keys if is_share(key.number.path)):
        own = [key for key in keys if is_share(key.number.path) and key.number.path[:-2] == path]
        typed = _typed_shares(root, path)
        total = math.fsum(each.value for each in typed)
        numbers = {each.path: _of_the_whole(each, total) for each in typed}
        for key in own:
            with inside(key.key):
                bounds[key.key] = _ends_of_the_whole(root, key, vary[key.key], total)
        varied = [replace(key, number=numbers.pop(key.number.path)) for key in own]
        mixtures.append(_mixture(root, varied, tuple(numbers.values()), bounds))
    if bounds != vary:
        section = {
            key: {name: end for name, end in zip(("min", "max"), ends, strict=True) if end}
            for key, ends in bounds.items()
        }
        root = replaced(root, {("fit", "vary"): section})
    shares = {each.key: each for mixture in mixtures for each in mixture.varied}
    return root, tuple(shares.get(each.key, each) for each in keys), tuple(mixtures)


def _typed_shares(root: dict[str, Any], path: KeyPath) -> list[Number]:
    """Read the share of every kind in the mixture at `path`, as the card gives it."""
    items: Any = root
    for part in path:
        items = items[part]
    name = ".".join(map(str, path))
    if len(items) == 1:
        raise Mistake(f"{name} has one kind of particle, so its share is 100 %. Vary another key.")
    shares = [number_at(root, f"{name}.{index}.share") for index in range(len(items))]
    for index, share in enumerate(shares):
        if share.unit or share.value <= 0:
            raise Mistake(f"{name}.{index}.share must be above 0, like 0.3 or 30%.")
    return shares


def _of_the_whole(share: Number, total: float) -> Number:
    """Divide a share by the total of all shares.

    Shares that do not add up to 1, such as 7 and 3, are then shown in per cent.
    """
    if not share.typed_unit and abs(total - 1) > 1e-9:
        share = replace(share, typed_unit="%", scale=0.01)
    return replace(share, value=share.value / total)


def _bound(root: dict[str, Any], key: Variable, typed: str) -> Number:
    """Read a typed bound of a share."""
    bound = number_at(replaced(root, {key.number.path: typed}), key.key)
    if bound.unit:
        raise Mistake(f"{shown(typed)} is no share. Write it like 20%.")
    return bound


def _ends_of_the_whole(root: dict[str, Any], key: Variable, ends: Ends, total: float) -> Ends:
    """Rewrite a share's typed bounds as parts of the whole.

    Beside shares of 7 and 3, a bound of 5 is 50 %. A percentage is always one of the whole.
    """

    def converted(typed: str | None) -> str | None:
        if typed is None or key.number.typed_unit or abs(total - 1) <= 1e-9:
            return typed
        bound = _bound(root, key, typed)
        return typed if bound.typed_unit else f"{100 * bound.value / total:.15g} %"

    return converted(ends[0]), converted(ends[1])


def _mixture(
    root: dict[str, Any], keys: list[Variable], held: tuple[Number, ...], vary: dict[str, Ends]
) -> Mixture:
    """Build a mixture from its varied and held shares, with bounds that all can keep at once."""
    lows, highs = [], []
    for key in keys:
        start, (typed_min, typed_max) = key.number.value, vary[key.key]
        with inside(key.key):
            low = _bound(root, key, typed_min).value if typed_min else 0.0
            high = _bound(root, key, typed_max).value if typed_max else 1.0
            if not low - 1e-12 <= start <= high + 1e-12:
                raise Mistake(
                    f"its start, {100 * start:.6g} % of the volume, must lie between its bounds, "
                    f"{100 * low:.6g} % and {100 * high:.6g} %. Change one of them."
                )
        lows.append(max(low, min(_TRACE, start / _REACH)))
        highs.append(high)
    least_held = min(_TRACE, sum(each.value for each in held) / _REACH)
    most_held = 1.0 if held else 0.0
    varied = []
    for key, low, high in zip(keys, lows, highs, strict=True):
        # The others' bounds limit it too.
        least = max(low, 1 - (sum(highs) - high) - most_held)
        most = min(high, 1 - (sum(lows) - low) - least_held)
        ends = [_log_odds(end) - _log_odds(key.number.value) for end in (least, most)]
        if ends[1] - ends[0] < 1e-6:
            raise Mistake("the bounds of the shares leave it no room. Widen them.", key.key)
        varied.append(Share(key.key, key.number, min(ends[0], 0.0), max(ends[1], 0.0)))
    return Mixture(tuple(varied), held, least_held)
