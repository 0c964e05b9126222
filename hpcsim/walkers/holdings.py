"""What one rank has of a run's walkers."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field

from hpcsim.walkers.state import Walkers
from hpcsim.walkers.totals import Harvest, Totals
from hpcsim.walkers.walk import Key


@dataclass
class Holdings:
    """A rank has totals only of walks of which it has walkers.

    So a harvest that accounts for all walkers accounts for all totals too.
    """

    pieces: list[Walkers] = field(default_factory=list)
    totals: dict[Key, Totals] = field(default_factory=dict)

    def absorb(self, other: "Holdings") -> None:
        self.pieces += other.pieces
        for key, totals in other.totals.items():
            self.totals[key] = self.totals[key] + totals if key in self.totals else totals

    def harvests(
        self, keys: Container[Key], wanted_below: Callable[[Key], int] = lambda key: 0
    ) -> Iterator[tuple[Key, Harvest]]:
        by_walk: dict[Key, list[Walkers]] = {}
        for piece in sorted(self.pieces, key=lambda piece: piece.span):
            if piece.span.key in keys:
                by_walk.setdefault(piece.span.key, []).append(piece)
        for key, pieces in by_walk.items():
            yield key, Harvest.of(pieces, self.totals.get(key, Totals()), wanted_below(key))
