"""The keys that give one dimension of a particle: a length, or a distribution of lengths."""

from dataclasses import replace
from typing import Annotated, Any

from hpcsim.card import quantities
from hpcsim.card.mistake import Mistake, printable, shown
from hpcsim.card.section import Key, Section, under
from hpcsim.card.sources import Sources, TableKeys
from hpcsim.card.values import choice, fraction, number_and_unit, text
from hpcsim.physics.sample import LogNormal, Measured, Schulz, Size

MAX_SPREAD = 3  # std over mean

_by = choice(("number", "volume"), {"count": "number", "mass": "volume", "weight": "volume"})
By = Annotated[
    str | None, Key(_by, "What is counted: `number` or `volume` of particles", default="`number`")
]
_COLUMN_KEYS = ("column", "unit", "weights")


class Moments(Section):
    home = "under 'lognormal' or 'schulz'"
    mean: Annotated[float, Key(quantities.length, "The arithmetic mean of the size")]
    std: Annotated[
        str, Key(text, f"Its standard deviation, up to {MAX_SPREAD} means: `140 nm` or `35%`")
    ]
    by: By = None

    def spread(self, value: Any) -> float:
        if number_and_unit(value, "a length, or a percentage of the mean")[1] in ("%", "percent"):
            return self.mean * fraction(0, MAX_SPREAD)(value)
        std = replace(quantities.length, low=0)(value)
        if std > MAX_SPREAD * self.mean * (1 + 1e-12):
            raise Mistake(f"{shown(value)} is over {MAX_SPREAD} times the mean. Check the units.")
        return std


class SizeKeys(TableKeys):
    home = "under a size, such as 'particle.length'"
    lognormal: Annotated[Any, Key(Moments.read, "A log-normal distribution", keys=Moments)] = None
    schulz: Annotated[
        Any, Key(Moments.read, "A Schulz (gamma) distribution, with the same keys")
    ] = None
    column: Annotated[str | None, Key(text, "The header of the sizes", default="found")] = None
    unit: Annotated[str | None, Key(text, "Of that column", default="from the file")] = None
    weights: Annotated[
        str | None, Key(text, "The header of a histogram's heights, or `none`", default="found")
    ] = None
    by: By = None


def read_size(value: Any) -> float | LogNormal | Schulz | SizeKeys:
    """The size, or the keys of a table that is still to be read."""
    if isinstance(value, list):
        raise Mistake(
            "a size cannot be swept. Give one; for measured sizes write {table: FILE}, and for "
            "several kinds of particle together, a mixture."
        )
    if not isinstance(value, dict):
        return quantities.length(value)
    keys = SizeKeys.read(value)
    kind = keys.one_of("lognormal", "schulz", "table")
    if kind is None:
        raise Mistake("a distribution needs one of lognormal, schulz and table. Add it.")
    keys.check_has_table(*_COLUMN_KEYS)
    if kind == "table":
        return keys
    moments = getattr(keys, kind)
    if keys.by and moments.by:
        raise Mistake(f"the key is given twice, here and under '{kind}'. Remove one.", "by")
    std = under(kind, lambda typed: under("std", moments.spread, typed), moments.std)
    family = LogNormal if kind == "lognormal" else Schulz
    return family(moments.mean, std, "volume" in (keys.by, moments.by)) if std else moments.mean


def measured(keys: SizeKeys, sources: Sources, notes: list[str]) -> Size:
    from hpcsim import tables

    found = sources.read(tables.sizes, keys, *_COLUMN_KEYS)
    notes.extend(found.remarks)
    low, high = quantities.length.low, quantities.length.high
    if not low <= found.values.min() <= found.values.max() <= high:
        raise Mistake(
            f"the sizes in {printable(keys.table or '')} run from {found.values.min():g} to "
            f"{found.values.max():g} m, outside {quantities.length.limits}. Check the unit.",
            "table",
        )
    return Measured(
        tuple(found.values.tolist()),
        tuple(found.weights.tolist()),
        source=f"{keys.table} {keys.block or ''}",
        by_volume=keys.by == "volume" if keys.by else bool(found.by_volume),
    )
