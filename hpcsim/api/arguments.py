"""The types of the arguments that stand for a card's keys."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol


class HasUnits(Protocol):
    """A quantity from any registry of pint."""

    @property
    def magnitude(self) -> Any: ...

    @property
    def units(self) -> Any: ...


Keys = Mapping[str, Any]
Quantity = str | HasUnits
Time = float | Quantity
Size = Quantity | Keys
Numbers = float | str | Iterable[float | str] | Keys
Quantities = Quantity | Iterable[Quantity] | Keys
