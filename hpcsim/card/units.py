"""Readers of values with units, in SI. Pint sees only single names, never an expression."""

import re
import unicodedata
from functools import cache
from typing import Any

from hpcsim.card.mistake import Mistake, shown
from hpcsim.card.values import Reader, number_and_unit, within

_FACTOR = re.compile(r" ?([*·⋅./-]?) ?(°?[^\W\d]+)(?: ?(?:\^|\*\*)? ?(-?[1-3]))?")


@cache
def _registry() -> Any:
    import pint  # slow, and most cards have no units

    return pint.UnitRegistry()


def _factors(unit: str) -> list[tuple[str, int]]:
    """Names and powers: `mPa s`, `N·s/m^2`, `kg/(m s)`, `1/s`, `s⁻¹`. Empty if it is no unit."""
    unit = re.sub("^1 ?/", "/", unit).replace("º", "°")
    unit = unicodedata.normalize("NFKC", unit).replace("−", "-")
    unit = re.sub(r"(?:°|\bdeg(?:rees?)?) ?([CF])\b", r"deg\1", unit).replace("Pas", "Pa s")
    unit = re.sub(r"/ ?\((\w+) ?[ *·⋅.] ?(\w+)\)$", r"/\1/\2", unit)
    if _FACTOR.sub("", unit) or re.match("[*·⋅.-]", unit) or re.search("delta|Δ", unit):
        return []
    return [
        (name, int(power or 1) * (-1 if operator == "/" else 1))
        for operator, name, power in _FACTOR.findall(unit)
    ]


def _convert(amount: float, unit: str, si_unit: str) -> float | None:
    """The amount in `si_unit`, or None if the unit is unknown or measures something else."""
    registry = _registry()
    try:
        factors = [(registry.Unit(registry.get_name(name)), n) for name, n in _factors(unit)]
        # Pint would drop the 2π of a turn, or take Hz for 1/s: a rate must be one over a time.
        if not factors or any(factor.dimensionless for factor, _ in factors):
            return None
        if si_unit == "1/s" and [power for _, power in factors] != [-1]:
            return None
        product = registry.Unit("")
        for factor, power in factors:
            product *= factor**power
        return float(registry.Quantity(amount, product).m_as(si_unit))
    except (AttributeError, TypeError, ValueError, ArithmeticError):  # the bases of pint's errors
        return None


def _quantity(kind: str, si_unit: str, low: float, high: float, examples: str) -> Reader[float]:
    def read(value: Any) -> float:
        amount, unit = number_and_unit(value, f"a {kind} such as {examples}")
        if not unit:
            raise Mistake(f"{shown(value)} has no unit. Write it like {examples}.")
        if si_unit == "1/s" and re.search("hz|hertz|rp[ms]|rev|rad|turn|cycle", unit.lower()):
            raise Mistake(
                f"{shown(unit)} measures turns or cycles, which leaves the velocity gradient open. "
                f"Give the gradient itself, like {examples}."
            )
        converted = _convert(float(amount), unit, si_unit)
        if converted is None:
            raise Mistake(
                f"{shown(unit)} is not a unit of {kind}. Write it like {examples}; "
                "letter case matters."
            )
        converted = float(f"{converted:.15g}")  # so that 0.1 µm is 100 nm to the last bit
        within(converted, low, high, value, f" {si_unit}")
        return converted

    return read


length = _quantity("length", "m", 1e-11, 1.0, "'120 nm' or '5 um'")
viscosity = _quantity("viscosity", "Pa s", 1e-6, 1e5, "'1.0 mPa s' or '1 cP'")
temperature = _quantity("temperature", "K", 50.0, 5000.0, "'25 degC' or '298 K'")
rate = _quantity("rate", "1/s", 1e-12, 1e15, "'100 1/s'")
