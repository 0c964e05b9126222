"""The keys that give one dimension of a particle: a length, or a size distribution."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from hpcsim.card import quantities
from hpcsim.card.mistake import Mistake, shown
from hpcsim.card.section import Key, Section, inside
from hpcsim.card.sources import Sources, TableKeys
from hpcsim.card.values import choice, fraction, number_and_unit, real, text, within
from hpcsim.model import Array, units
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.sample import LogNormal, Measured, Schulz, Size
from hpcsim.model.shapes import SHAPES

if TYPE_CHECKING:
    from hpcsim.tables import Sizes

MAX_SPREAD = 3  # std over mean
MAX_SIGMA = math.sqrt(math.log1p(MAX_SPREAD**2))

FEW_ROWS_DOMINATE = Caveat(
    "few rows dominate",
    "In the table of {names}, {rows} about {share:.0f} % of the particles' viscosity in slow flow, "
    "and much of their alignment. The result is no more certain than that. Check for aggregates "
    "and typing errors, leave them out with `where`, or measure more particles.",
)
# Rows dominate if their share of the result is above the first number plus the second times their
# weight. Of lists of 10 to 300 rods of 400 nm ± 35 %, at most 3 % get the warning without a stray
# row, and over 99 % with one of 2000 nm.
_DOMINANT_SHARE, _DOMINANT_RATIO = 0.15, 5

_by = choice(("number", "volume"), {"count": "number", "mass": "volume", "weight": "volume"})
_heights = choice(
    ("share", "density", "cumulative"), {"shares": "share", "count": "share", "counts": "share"}
)


def _sigma(value: Any) -> float:
    sigma = real(value, "a bare number such as 0.35, the standard deviation of ln(size)")
    if sigma > MAX_SIGMA:
        raise Mistake(
            f"{shown(value)} is above {MAX_SIGMA:.3f}. It is the standard deviation of ln(size), "
            f"so for a geometric standard deviation of {sigma:g} give {math.log(sigma):.4g}."
        )
    within(sigma, 0, MAX_SIGMA, value)
    return sigma


_OF_LOG_NORMAL = ("median", "sigma")


class FamilyKeys(Section):
    home = "under 'lognormal' or 'schulz'"
    mean: Annotated[float | None, Key(quantities.length, "The arithmetic mean of the size")] = None
    std: Annotated[
        str | None,
        Key(text, f"Its standard deviation, up to {MAX_SPREAD} means: `140 nm` or `35%`"),
    ] = None
    median: Annotated[
        float | None,
        Key(quantities.length, "A log-normal's median. With `sigma`, it replaces `mean` and `std`"),
    ] = None
    sigma: Annotated[
        float | None,
        Key(_sigma, f"The standard deviation of ln(size), up to {MAX_SIGMA:.3f}"),
    ] = None
    by: Annotated[str | None, Key(_by, "Another place for `by`")] = None

    @classmethod
    def home_of(cls, key: str) -> str:
        return "under 'lognormal'" if key in _OF_LOG_NORMAL else cls.home

    def mean_and_std(self, family: str) -> tuple[float, float]:
        logarithmic = self.given(*_OF_LOG_NORMAL)
        if logarithmic and family != "lognormal":
            raise Mistake("only a log-normal has this key. Give mean and std.", logarithmic[0])
        if logarithmic and (plain := self.given("mean", "std")):
            raise Mistake(
                f"this cannot be mixed with {plain[0]}. Give mean and std, or median and sigma.",
                logarithmic[0],
            )
        if self.median is not None and self.sigma is not None:
            mean = self.median * math.exp(self.sigma**2 / 2)
            return mean, mean * math.sqrt(math.expm1(self.sigma**2))
        if self.mean is not None and self.std is not None:
            with inside("std"):
                return self.mean, _std(self.std, self.mean)
        pair = _OF_LOG_NORMAL if logarithmic else ("mean", "std")
        missing = next(name for name in pair if not self.given(name))
        raise Mistake(f"the key is missing. Add it under '{family}'.", missing)


def _std(value: str, mean: float) -> float:
    if number_and_unit(value, "a length, or a percentage of the mean")[1] in units.PERCENT:
        return mean * fraction(0, MAX_SPREAD)(value)
    std = replace(quantities.length, low=0)(value)
    if std > MAX_SPREAD * mean * (1 + 1e-12):
        raise Mistake(f"{shown(value)} is over {MAX_SPREAD} times the mean. Check the units.")
    return std


class Families(Section):
    lognormal: Annotated[
        Any, Key(FamilyKeys.read, "A log-normal size distribution", keys=FamilyKeys)
    ] = None
    schulz: Annotated[
        Any, Key(FamilyKeys.read, "A Schulz (gamma) size distribution, with `mean` and `std`")
    ] = None
    by: Annotated[
        str | None,
        Key(
            _by,
            "What is counted: `number` or `volume` of particles",
            default="`number`, or as a table's header says",
        ),
    ] = None


class SizeColumns(Section):
    column: Annotated[str | None, Key(text, "The header of the sizes", default="detected")] = None
    unit: Annotated[str | None, Key(text, "The unit of the sizes", default="from the file")] = None
    weights: Annotated[
        str | None, Key(text, "The header of a histogram's heights, or `none`", default="detected")
    ] = None
    heights: Annotated[
        str | None,
        Key(
            _heights, "What the heights are: `share`, `density` or `cumulative`", default="detected"
        ),
    ] = None


class SizeKeys(SizeColumns, TableKeys, Families):
    home = "under a size, such as 'particle.length'"


def read_size(value: Any) -> float | LogNormal | Schulz | SizeKeys:
    """The size, or the keys of a table that is still to be read."""
    if isinstance(value, list):
        raise Mistake(
            "a size cannot be swept. Give one; for measured sizes give a 'table', and for "
            "several kinds of particle together, a mixture."
        )
    if not isinstance(value, dict):
        return quantities.length(value)
    keys = SizeKeys.read(value)
    kind = keys.one_of("lognormal", "schulz", "table")
    if kind is None:
        raise Mistake("a size distribution needs one of lognormal, schulz and table. Add it.")
    keys.check_has_table(*SizeColumns.key_names())
    if kind == "table":
        return keys
    own = getattr(keys, kind)
    if keys.by and own.by:
        raise Mistake(f"the key is given twice, here and under '{kind}'. Remove one.", "by")
    with inside(kind):
        mean, std = own.mean_and_std(kind)
    family = LogNormal if kind == "lognormal" else Schulz
    return family(mean, std, "volume" in (keys.by, own.by)) if std else mean


def with_tables_read(
    sizes: dict[str, Any], axes: tuple[int, ...], shape: str, sources: Sources, notes: list[Remark]
) -> tuple[Size, ...]:
    """The sizes of one kind of particle, with a `Measured` in the place of each table's keys."""
    tabled = {name: keys for name, keys in sizes.items() if isinstance(keys, SizeKeys)}
    found = {name: _read(name, keys, sources) for name, keys in tabled.items()}
    sizes = dict(sizes)
    groups: dict[tuple, list[str]] = {}  # the sizes that describe the same particles
    for name, own in found.items():
        notes.extend(own.remarks)
        weights = tuple(own.weights.tolist())
        group = groups.setdefault(
            (os.path.normpath(tabled[name].table or ""), own.rows, weights), []
        )
        group.append(name)
        sizes[name] = Measured(tuple(own.values.tolist()), weights, group[0], bool(own.by_volume))
        if sizes[name].by_volume != sizes[group[0]].by_volume:
            message = f"this has the rows of {group[0]}, but not its 'by'. Give both the same."
            raise Mistake(message, name)
    if len(found) > 1:
        paired = "row by row" if len(groups) == 1 else "as independent where their rows differ"
        notes.append(f"The measured {' and '.join(found)} are combined {paired}.")
    for group in groups.values():
        # A particle for each row, whose other sizes are at their means.
        columns = [
            found[name].values if name in group else getattr(size, "mean", size)
            for name, size in sizes.items()
        ]
        particles = np.sort(np.column_stack(np.broadcast_arrays(*columns))[:, axes], axis=1)
        notes.extend(_remarks({name: found[name] for name in group}, particles, shape))
    return tuple(sizes.values())


def _read(name: str, keys: SizeKeys, sources: Sources) -> "Sizes":
    from hpcsim import tables

    with inside(name):
        found = sources.read(tables.sizes, keys, [*SizeColumns.key_names(), "by"], dimension=name)
    least, most = found.values.min(), found.values.max()
    if not quantities.length.low <= least <= most <= quantities.length.high:
        raise Mistake(
            f"the sizes run from {least:g} to {most:g} m, outside {quantities.length.limits}. "
            "Check the unit.",
            name,
            "table",
        )
    return found


def _remarks(columns: dict[str, "Sizes"], particles: Array, shape: str) -> Iterator[Remark]:
    """`particles` has the three sizes of each row, ascending."""
    first = next(iter(columns.values()))
    short, middle, long = particles.T
    volumes = short * middle * long * SHAPES[shape].filling(long / short)
    if first.is_histogram:
        yield from (_means(name, own, volumes) for name, own in columns.items())
    effects = _intrinsic_viscosity(long / short, middle / short) * (
        1 if first.by_volume else volumes
    )
    weights = first.weights / first.weights.sum()
    shares = weights * effects / (weights @ effects)
    for count in (1, 2):
        rows = np.argsort(-effects)[:count]
        share = shares[rows].sum()
        if share > _DOMINANT_SHARE + _DOMINANT_RATIO * weights[rows].sum():
            places = " and ".join(
                f"{first.row_word} {first.rows[row][1]} "
                f"({' by '.join(_length(own.values[row]) for own in columns.values())})"
                for row in rows
            )
            names, verb = " and ".join(columns), "gives" if count == 1 else "give"
            yield FEW_ROWS_DOMINATE(names=names, rows=f"{places} {verb}", share=100 * share)
            return


def _intrinsic_viscosity(lam: Array, kappa: Array) -> Array:
    """Roughly, in slow flow: it joins the limits of a sphere, a slender rod and a thin disk."""
    return 2.5 + 4 / 15 * (lam**2 / kappa - 1) / (np.log(lam / kappa) + np.pi / 8)


def _means(name: str, sizes: "Sizes", volumes: Array) -> str:
    """Instruments convert between number and volume as for spheres, so that is given too."""
    own, other = ("volume", "number") if sizes.by_volume else ("number", "volume")
    power = -1 if sizes.by_volume else 1

    def mean(factors: Array | float) -> str:
        return _length(np.average(sizes.values, weights=sizes.weights * factors**power))

    return (
        f"The histogram's mean {name} is {mean(1.0)} by {own}, and {mean(volumes)} by {other}. "
        f"An instrument that takes the particles for spheres would give {mean(sizes.values**3)} "
        "for the second."
    )


def _length(metres: float) -> str:
    return f"{1e9 * metres:.4g} nm" if metres < 9.99e-6 else f"{1e6 * metres:.4g} µm"
