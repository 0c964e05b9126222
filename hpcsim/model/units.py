"""The conversion of amounts to SI, from the units that people and instruments write.

A unit is split into names and powers here, so pint sees only single names, never an expression.
Its registry takes long to build, so it is asked only about names that are not common.
"""

import math
import re
import unicodedata
from decimal import Decimal
from functools import cache
from typing import Any, Literal, TypeVar

from hpcsim.model import Array

Numbers = TypeVar("Numbers", float, Array)

# One factor of a unit: the operator before it, its name and its power.
_FACTOR = re.compile(r" ?([*·⋅./-]?) ?(°?[^\W\d]+)(?: ?(?:\^|\*\*)? ?(-?[1-3]))?")
# Other spellings, and how each is rewritten before the factors are read.
_SPELLINGS = {
    r"^[\[(] ?(.*?) ?[\])]$": r"\1",
    r"^1 ?/": "/",
    r"^(?:°|deg(?:rees?)?)? ?([CF])$": r"deg\1",
    r"Pas": "Pa s",
    r"^(?i:cps?)$": "cP",
    r"/ ?\((\w+) ?[ *·⋅.] ?(\w+)\)$": r"/\1/\2",
}
# The powers of metre, kilogram, second and kelvin, and the size of each name in those units.
_COMMON_BY_POWERS: dict[tuple[int, ...], dict[str, float]] = {
    (1, 0, 0, 0): {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "μm": 1e-6, "nm": 1e-9, "Å": 1e-10},
    (3, 0, 0, 0): {"L": 1e-3, "l": 1e-3, "mL": 1e-6, "ml": 1e-6},
    (0, 1, 0, 0): {"kg": 1, "g": 1e-3, "mg": 1e-6},
    (0, 0, 1, 0): {"h": 3600, "min": 60, "s": 1, "sec": 1, "ms": 1e-3, "us": 1e-6, "μs": 1e-6},
    (0, 0, 0, 1): {"K": 1},
    (-1, 1, -2, 0): {"kPa": 1e3, "Pa": 1, "mPa": 1e-3},
    (-1, 1, -1, 0): {"P": 0.1, "cP": 1e-3},
}
_COMMON = {
    name: (size, powers)
    for powers, sizes in _COMMON_BY_POWERS.items()
    for name, size in sizes.items()
}
_ZERO_CELSIUS = 273.15

PERCENT = ("%", "percent")
DEGREES = ("deg", "degree", "degrees", "°", "º")
RADIANS = ("rad", "radian", "radians")
_RATIOS = {"": 1, "-": 1, "1": 1, "‰": 0.001, "ppm": 1e-6} | dict.fromkeys(PERCENT, 0.01)
_ANGLES = dict.fromkeys(DEGREES, 1.0) | dict.fromkeys(RADIANS, 180 / math.pi)
_HERTZ = {"mHz": 1e-3, "Hz": 1, "hz": 1, "hertz": 1, "kHz": 1e3, "kilohertz": 1e3, "MHz": 1e6}
_RADIANS_TIMES = re.compile(r"rad(?:ians?)? ?[*·⋅.]?")
_TURNS = re.compile("hz|hertz|rp[ms]|rev|rad|turn|cycle", re.IGNORECASE)
# What a unit in capitals can only mean. MPA may be milli or mega, and is left unknown.
_CAPITALS = {
    name.upper(): name
    for name in ("nm", "um", "µm", "mm", "ms", "s", "sec", "min", "Pa", "Hz", "rad", "deg")
}
_AMOUNT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?! ?/) ?(.*)")

Basis = Literal["volume", "mass", "mass per volume"]
_PERCENTAGES: dict[str, Basis] = {
    "vol|volume|v/v|vol/vol": "volume",
    "wt|weight|mass|w/w|wt/wt|m/m": "mass",
    "w/v|wt/vol|m/v": "mass per volume",
}

# Wall times and memory, in lower case. As to SLURM, m is a minute.
WALL_SECONDS = {
    name: Decimal(seconds)
    for seconds, names in {
        "86400": "d day days",
        "3600": "h hr hrs hour hours",
        "60": "m min mins minute minutes",
        "1": "s sec secs second seconds",
        "0.001": "ms millisecond milliseconds",
    }.items()
    for name in names.split()
}


def _byte_units() -> dict[str, int]:
    """List the number of bytes in each unit of memory."""
    sizes = {"": 1, "b": 1, "byte": 1}
    prefixes = [("kilo", "kibi"), ("mega", "mebi"), ("giga", "gibi"), ("tera", "tebi")]
    for power, (decimal, binary) in enumerate(prefixes, 1):
        letter = decimal[0]
        sizes[f"{letter}b"] = sizes[f"{decimal}byte"] = 1000**power
        sizes[f"{letter}ib"] = sizes[f"{binary}byte"] = 1024**power
        sizes[letter] = 1024**power  # 2G is 2 GiB, as to SLURM
    return sizes


BYTES = _byte_units()

# A unit as a product of names, each with its power.
Factors = list[tuple[str, int]]


def convert(amount: Numbers, unit: str, si_unit: str) -> Numbers | None:
    """Convert an amount to `si_unit`. Return None if the unit is unknown or of another kind.

    Cycles, radians and plain rates are kept apart: Hz is neither rad/s nor 1/s.
    """
    if si_unit == "Hz":
        size = _HERTZ.get(unit.strip("[]"))
        return None if size is None else amount * size
    if si_unit == "rad/s":
        return convert(amount, _RADIANS_TIMES.sub("", unit), "1/s")
    factors, wanted = _factors(unit), _common(_factors(si_unit))
    # Pint would take Hz for 1/s: a rate must be one over a time.
    if not factors or (si_unit == "1/s" and [power for _, power in factors] != [-1]):
        return None
    if factors == [("degC", 1)]:
        return amount + _ZERO_CELSIUS if si_unit == "K" else None
    if wanted and (found := _common(factors)):
        return amount * (found[0] / wanted[0]) if found[1] == wanted[1] else None
    return _with_pint(amount, factors, si_unit)


def length_unit_for(metres: float) -> tuple[str, float]:
    """Choose the unit in which to show positions of up to so many metres, and give its size."""
    if metres < 1e-3:
        return "µm", 1e-6
    return ("mm", 1e-3) if metres < 1 else ("m", 1.0)


def factor(unit: str, target: str) -> float | None:
    """Return how many of `target` make one `unit`, or None if they cannot be converted.

    Both may be spelt as freely as in the header of a table.
    """
    unit, target = _respelt(unit), _respelt(target)
    if target == "1/m":
        unit = re.sub(r"\bA(?:ng)?\b", "Å", unit)  # as files of scattering data spell it
    if unit == target:
        return 1.0
    if re.match("px|pixel", unit):  # to pint, a 96th of an inch
        return None
    for size_of in (_RATIOS.get, _ANGLES.get, _radians_per_second):
        own, size = size_of(unit), size_of(target)
        if own or size:
            return own / size if own and size else None
    for base in ("m", "s", "1/s", "m/s", "1/m", "m^3", "Pa", "Pa s"):
        if (size := convert(1.0, target, base)) is not None:
            own = convert(1.0, unit, base)
            return None if own is None else float(own / size)
    return None


def split(text: str) -> tuple[float | None, str]:
    """Split a text into its number and its unit. `0.5 nm` has both, and `1/s` only a unit."""
    text = text.strip().replace("−", "-")
    match = _AMOUNT.fullmatch(text)
    return (float(match[1]), match[2]) if match else (None, text)


def counts_turns(unit: str) -> bool:
    """Tell whether a unit counts cycles, revolutions or radians, as Hz and rpm do."""
    return bool(_TURNS.search(unit))


def percentage_basis(unit: str) -> Basis | None:
    """Tell what `vol%`, `% (w/w)` and the like are a percentage of, or None if it is not said."""
    rest = re.sub(r"[%\s().-]|\bby\b", "", unit.lower())
    found = (basis for names, basis in _PERCENTAGES.items() if re.fullmatch(names, rest))
    return next(found, None) if "%" in unit else None


def _respelt(unit: str) -> str:
    """Rewrite a header's spelling of a unit, such as `per_s` or `s^{-1}`, in the usual way."""
    unit = unicodedata.normalize("NFKC", unit.replace("º", "°")).replace("−", "-").strip()
    if unit.isupper():
        unit = re.sub(r"[^\W\d_]+", lambda word: _CAPITALS.get(word[0], word[0]), unit)
    unit = re.sub(r"(?:\^|\*\*)?[({]?(-\d)[)}]?", r"\1", re.sub(r"^(?:per[ _]|1_)", "1/", unit))
    return re.sub(r"[_∙×]|-(?=[a-zA-Z])|(?<=rad)[·.]", " ", unit).replace(" / ", "/")


def _radians_per_second(unit: str) -> float | None:
    """Return the unit's size in rad/s, or None unless it says that it counts cycles or radians."""
    return convert(1.0, unit, "rad/s") if unit.startswith("rad") else convert(math.tau, unit, "Hz")


@cache
def _factors(unit: str) -> Factors:
    """Split a unit into names and powers, or return an empty list if it is no unit.

    It reads forms such as `mPa s`, `N·s/m^2`, `kg/(m s)`, `[1/s]` and `s⁻¹`.
    """
    unit = unicodedata.normalize("NFKC", unit.strip().replace("º", "°").replace("¹/", "?"))
    unit = unit.replace("−", "-")
    for pattern, plain in _SPELLINGS.items():
        unit = re.sub(pattern, plain, unit)
    if _FACTOR.sub("", unit) or re.match("[*·⋅.-]", unit) or re.search("delta|Δ", unit):
        return []
    return [
        (name, int(power or 1) * (-1 if operator == "/" else 1))
        for operator, name, power in _FACTOR.findall(unit)
    ]


def _common(factors: Factors) -> tuple[float, list[int]] | None:
    """Return a unit's size in SI and its powers of m, kg, s and K, if all its names are common."""
    if any(name not in _COMMON for name, _ in factors):
        return None
    size = math.prod(_COMMON[name][0] ** power for name, power in factors)
    return size, [sum(_COMMON[name][1][i] * power for name, power in factors) for i in range(4)]


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _with_pint(amount: Any, factors: Factors, si_unit: str) -> Any:
    """Convert an amount with pint, or return None if that cannot be done."""
    registry = _registry()
    try:
        product = registry.Unit("")
        for name, power in factors:
            single = registry.Unit(registry.get_name(name))
            if single.dimensionless:  # pint would drop the 2π of a turn
                return None
            product *= single**power
        return registry.Quantity(amount, product).m_as(si_unit)
    except (AttributeError, TypeError, ValueError, ArithmeticError):  # the bases of pint's errors
        return None
