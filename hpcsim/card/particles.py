"""The keys under `particle` and `mixture`, and the shapes or the sample that they describe.

A particle is given either by its proportions λ and κ, which may be swept, or by its sizes in lab
units. Each size may be a distribution, and then the card describes a `Sample`. A body of
any other shape is given by its coefficients, and in lab units by its volume.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from hpcsim.card import values
from hpcsim.card.coefficients import (
    CoefficientKeys,
    nominal_sizes,
    read_coefficients,
    remarks,
)
from hpcsim.card.section import (
    MAX_CASES,
    TOO_MANY_CASES,
    Key,
    Listed,
    Section,
    Sources,
    TableKeys,
    Value,
    inside,
    refractive_indices,
    rounded,
    sweep,
    three,
)
from hpcsim.card.tree import Mistake, shown
from hpcsim.card.values import (
    choice,
    fraction,
    is_infinite,
    number_and_unit,
    real,
    text,
    within,
    word,
)
from hpcsim.model import Array, units
from hpcsim.model.body import Coefficients
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.quadrature import share_of_spheres
from hpcsim.model.sample import LogNormal, Material, Measured, Population, Sample, Schulz, Size
from hpcsim.model.shapes import DEFAULT_SHAPE, SHAPES, Shape

if TYPE_CHECKING:
    from hpcsim.tables import Sizes


# The shape

_SYNONYMS = {"spheroid": "ellipsoid", "capsule": "spherocylinder", "box": "cuboid"}
_RATIOS = {"rod": "kappa: 1", "disk": "kappa: lambda"}


def _shape(value: object) -> str:
    return choice(tuple(SHAPES), _SYNONYMS)(value)


class ShapeKey(Section):
    shape: Annotated[
        str | None,
        Key(_shape, ", ".join(f"`{name}`" for name in SHAPES), default=f"`{DEFAULT_SHAPE}`"),
    ] = None

    @property
    def shape_name(self) -> str:
        return self.shape or DEFAULT_SHAPE


def _others_with(form: str, but: str) -> str:
    """Name the shapes, except `but`, that can be a rod, a disk or triaxial, as `form` says."""
    return " or ".join(name for name in SHAPES if form in SHAPES[name].forms and name != but)


def _check_ratios(name: str, lam: float, kappa: float) -> None:
    """Refuse sizes in the ratio 1 : kappa : lam if the shape cannot have them."""
    shape = SHAPES[name]
    if kappa == 1:
        form = "rod"
    elif kappa == lam:
        form = "disk"
    else:
        form = "triaxial"
    if form not in shape.forms:
        ways = " or ".join(f"a {each} ({_RATIOS[each]})" for each in shape.forms)
        raise Mistake(
            f"a {name} is {ways}, and cannot have sizes in the ratio 1 : {kappa:.6g} : {lam:.6g}. "
            f"For those, take the shape {_others_with(form, name)}."
        )
    if lam > shape.most_slender:
        raise Mistake(
            f"the aspect ratio {lam:g} is above {shape.most_slender:,.0f}, the most for the shape "
            f"{name}. Check the units."
        )


# One size: a length, a distribution or a table of measurements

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
    ("share", "density", "logarithmic", "cumulative"),
    {"shares": "share", "count": "share", "counts": "share"},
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
    """The parameters of a log-normal or Schulz distribution."""

    home = "under 'lognormal' or 'schulz'"
    mean: Annotated[float | None, Key(values.length, "The arithmetic mean of the size")] = None
    std: Annotated[
        str | None,
        Key(text, f"Its standard deviation, up to {MAX_SPREAD} means: `140 nm` or `35%`"),
    ] = None
    median: Annotated[
        float | None,
        Key(values.length, "A log-normal's median. With `sigma`, it replaces `mean` and `std`"),
    ] = None
    sigma: Annotated[
        float | None,
        Key(_sigma, f"The standard deviation of ln(size), up to {MAX_SIGMA:.3f}"),
    ] = None
    by: Annotated[
        str | None,
        Key(_by, "Whether these sizes are by `number` or by `volume`; the same as `by` below"),
    ] = None

    @classmethod
    def home_of(cls, key: str) -> str:
        return "under 'lognormal'" if key in _OF_LOG_NORMAL else cls.home

    def mean_and_std(self, family: str) -> tuple[float, float]:
        """Return the mean and the standard deviation, from whichever pair of keys is given."""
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
    """Read a standard deviation, typed as a length or as a percentage of the mean."""
    if number_and_unit(value, "a length, or a percentage of the mean")[1] in units.PERCENT:
        return mean * fraction(0, MAX_SPREAD)(value)
    std = replace(values.length, low=0)(value)
    if std > MAX_SPREAD * mean * (1 + 1e-12):
        raise Mistake(f"{shown(value)} is over {MAX_SPREAD} times the mean. Check the units.")
    return std


class Families(Section):
    """The keys that give a size as a distribution of a named family."""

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
    """The keys that say which columns of a table hold sizes, and what they mean."""

    column: Annotated[str | None, Key(text, "The header of the sizes", default="detected")] = None
    unit: Annotated[str | None, Key(text, "The unit of the sizes", default="from the file")] = None
    weights: Annotated[
        str | None, Key(text, "The header of a histogram's heights, or `none`", default="detected")
    ] = None
    heights: Annotated[
        str | None,
        Key(
            _heights,
            "What the heights are: `share`, `density`, `logarithmic` or `cumulative`",
            default="detected",
        ),
    ] = None
    edge: Annotated[
        str | None,
        Key(
            choice(("lower", "middle", "upper"), {"centre": "middle", "center": "middle"}),
            "Where a histogram's sizes lie in their bins: `lower`, `middle` or `upper`",
            default="detected",
        ),
    ] = None


class SizeKeys(SizeColumns, TableKeys, Families):
    """All keys under a size that is not a single length."""

    home = "under a size, such as 'particle.length'"


def read_size(value: Any) -> float | LogNormal | Schulz | SizeKeys:
    """Read one size. For a table it returns the keys, since the file is opened later."""
    if isinstance(value, list):
        raise Mistake(
            "a size cannot be swept. Give one; for measured sizes give a 'table', and for "
            "several kinds of particle together, a mixture."
        )
    if not isinstance(value, dict):
        return values.length(value)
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


def _with_tables_read(
    sizes: dict[str, Any], axes: tuple[int, ...], shape: str, sources: Sources, notes: list[Remark]
) -> tuple[Size, ...]:
    """Return the sizes of one kind of particle, with a `Measured` for each table's keys.

    Sizes from the same rows of one table belong to the same particles, and are kept paired.
    """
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
    """Read one size's column from its table, and refuse lengths that must be in a wrong unit."""
    from hpcsim import tables

    with inside(name):
        found = sources.read(tables.sizes, keys, [*SizeColumns.key_names(), "by"], dimension=name)
    least, most = found.values.min(), found.values.max()
    if not values.length.low <= least <= most <= values.length.high:
        raise Mistake(
            f"the sizes run from {least:g} to {most:g} m, outside {values.length.limits}. "
            "Check the unit.",
            name,
            "table",
        )
    return found


def _remarks(columns: dict[str, "Sizes"], particles: Array, shape: str) -> Iterator[Remark]:
    """Tell the user a histogram's means, and warn if one or two rows dominate the result.

    `particles` has the three sizes of each row, ascending.
    """
    first = next(iter(columns.values()))
    short, middle, long = particles.T
    volumes = short * middle * long * SHAPES[shape].filling(long / short)
    if first.is_histogram:
        yield from (_means(name, own, volumes) for name, own in columns.items())
    effects = _intrinsic_viscosity(long / short, middle / short)
    if not first.by_volume:
        effects = effects * volumes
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
    """Estimate the intrinsic viscosity in slow flow, to rank the rows of a table.

    The formula joins the limits of a sphere, a slender rod and a thin disk.
    """
    return 2.5 + 4 / 15 * (lam**2 / kappa - 1) / (np.log(lam / kappa) + np.pi / 8)


def _means(name: str, sizes: "Sizes", volumes: Array) -> str:
    """Describe a histogram's mean by number and by volume.

    Instruments convert between the two as if the particles were spheres, so that is given too.
    """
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


# The whole particle, and mixtures

MAX_ASPECT_RATIO = 100_000
MAX_POPULATIONS = 100
SHARE_RANGE = (1e-12, 1e6)

# For each form, the sizes that make it, and which of them each of its axes has.
_FORMS = {
    "rod": (("length", "diameter"), (0, 1, 1)),
    "disk": (("diameter", "thickness"), (0, 0, 1)),
    "triaxial": (("length", "width", "thickness"), (0, 1, 2)),
}
_SIZES = ("length", "diameter", "width", "thickness")
_FORMS_IN_WORDS = (
    "Give length and diameter for a rod, diameter and thickness for a disk, "
    "or length, width and thickness."
)
_NOTICEABLE_SHARE = 1e-3

TAKEN_AS_SPHERES = Caveat(
    "taken as spheres",
    "About {percent:.2g} % of the volume is in particles no longer than their diameter. A {shape} "
    "cannot be shorter, so they are taken as spheres. Check that the length is from tip to tip.",
)


def _ratio(value: Any, wanted: str) -> float:
    """Read an aspect ratio, and explain why it cannot be infinite."""
    if is_infinite(value):
        raise Mistake(
            "an infinitely slender particle neither diffuses nor has a finite stress. Give the "
            f"real ratio, up to {MAX_ASPECT_RATIO:,}, and shear_over_diffusion in place of peclet: "
            "at a given γ̇/D, the alignment hardly changes beyond 1000."
        )
    return real(value, wanted)


def _lambda(value: Any) -> float:
    lam = _ratio(value, "a number, such as 10")
    if 0 < lam < 1:
        raise Mistake(
            f"{shown(value)} is below 1, but lambda is the longest axis over the shortest. "
            f"For a disk of that aspect ratio write lambda: {1 / lam:.6g} and kappa: lambda."
        )
    within(lam, 1, MAX_ASPECT_RATIO, value)
    return lam


def _kappa(value: Any) -> Value:
    """Read κ. The word `lambda` gives None, which stands for the λ of each case."""
    if word(value) in ("lambda", "λ"):
        return None
    kappa = _ratio(value, "a number, or the word lambda")
    if 0 < kappa < 1:
        raise Mistake(
            f"{shown(value)} is below 1, but kappa is the middle axis over the shortest. "
            "Sort the three axes and divide by the shortest, to get 1 : kappa : lambda."
        )
    within(kappa, 1, MAX_ASPECT_RATIO, value)
    return kappa


def _size(meaning: str) -> Key:
    return Key(read_size, meaning, "Size", values.length.limits)


class BodyKeys(Section):
    """The keys that give a body without a shape."""

    coefficients: Annotated[
        Any,
        Key(
            read_coefficients,
            "In place of a shape and its sizes: the Stokes coefficients about n¹, n² and n³",
            "Keys",
            keys=CoefficientKeys,
        ),
    ] = None
    volume: Annotated[
        float | None,
        Key(
            values.volume,
            "The volume V that the `coefficients` refer to, for lab units and mixtures",
            "Quantity",
            values.volume.limits,
        ),
    ] = None


class DimensionKeys(ShapeKey, BodyKeys):
    """The keys that give a particle in lab units."""

    semi_axes: Annotated[
        tuple[float, float, float] | None,
        Key(
            three(values.length, "three lengths, like [10 nm, 20 nm, 0.1 um]"),
            "Three half-lengths, in any order",
            "Quantities",
            values.length.limits,
        ),
    ] = None
    length: Annotated[Any, _size("Full length: with `diameter`, or `width` and `thickness`")] = None
    diameter: Annotated[
        Any, _size("Diameter of a rod, with `length`, or of a disk, with `thickness`")
    ] = None
    width: Annotated[Any, _size("Full width of a triaxial particle")] = None
    thickness: Annotated[Any, _size("Full thickness of a disk or a triaxial particle")] = None

    def has_coefficients(self, notes: list[Remark]) -> bool:
        """Tell whether the body is given by coefficients, and refuse the keys of a shape if so."""
        if self.coefficients is None:
            if self.volume is not None:
                message = "this goes with coefficients. A shape's volume follows from its sizes."
                raise Mistake(message, "volume")
            return False
        for name in ("lam", "kappa", "shape", "semi_axes", *_SIZES):
            if getattr(self, name, None) is not None:
                raise Mistake(
                    "this cannot be mixed with coefficients, which stand for the whole shape. "
                    "Remove one; for lab units, give the volume.",
                    name.replace("lam", "lambda"),
                )
        notes.extend(remarks(self.coefficients))
        return True

    def population(self, sources: Sources, notes: list[Remark], share: float = 1.0) -> Population:
        """Make one kind of particle from these keys, and add any remarks to `notes`."""
        if self.has_coefficients(notes):
            if self.volume is None:
                raise Mistake("the key is missing. In a mixture it sets each body's Pe.", "volume")
            sizes = nominal_sizes(self.coefficients, self.volume)
            return Population(sizes, (0, 1, 2), share, self.coefficients)
        names, shape = tuple(self.given(*_SIZES)), self.shape_name
        if self.semi_axes:
            self.one_of("semi_axes", *names)
            full = tuple(2 * axis for axis in sorted(self.semi_axes))
            return Population(full, (0, 1, 2), share, shape)
        axes = _FORMS[self._form(names)][1]
        typed = {name: getattr(self, name) for name in names}
        return Population(_with_tables_read(typed, axes, shape, sources, notes), axes, share, shape)

    def _form(self, names: tuple[str, ...]) -> str:
        """Tell from the sizes that are given whether this is a rod, a disk or triaxial."""
        form = next((form for form, (own, _) in _FORMS.items() if own == names), None)
        shape = SHAPES[self.shape_name]
        if form in _sized_as(shape):
            return form
        ways = ", or ".join(_listed(_FORMS[each][0]) for each in _sized_as(shape))
        if not names:
            raise Mistake(f"no size is given. Give {ways}.")
        if form is None:
            raise Mistake(f"{_listed(names)} cannot make a particle. Give {ways}.")
        raise Mistake(
            f"a {self.shape} is not given by {_listed(names)}. Give {ways}; or take the shape "
            f"{_others_with(form, self.shape_name)}.",
            "shape",
        )


def _sized_as(shape: Shape) -> tuple[str, ...]:
    """List the forms in which a shape's sizes may be given. Only a round shape has a diameter."""
    return shape.forms if shape.is_round else ("triaxial",)


def _listed(names: tuple[str, ...]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


class Ratios(Section):
    """The keys that give the proportions of a particle without its size."""

    lam: Annotated[
        Any,
        Key(
            sweep(_lambda),
            "Longest axis over the shortest, λ",
            "Numbers",
            f"1 to {MAX_ASPECT_RATIO:,}",
        ),
    ] = Field(None, alias="lambda")
    kappa: Annotated[
        Any,
        Key(
            sweep(_kappa),
            "Middle axis over the shortest, κ: 1 for a rod, `lambda` for a disk",
            "Numbers",
            "1 to λ",
            "1",
        ),
    ] = None

    def ratios(self, notes: list[Remark]) -> list[tuple[float, float]]:
        """List every pair of λ and κ in the sweep.

        A sweep over λ skips the pairs with κ > λ, and says so in `notes`.
        """
        if self.lam is None:
            raise Mistake("the key is missing. Give it, or the particle's sizes.", "lambda")
        lambdas = self.lam.values()
        ratios: list[tuple[float, float]] = []
        skipped = 0
        for lam in lambdas:
            with inside("kappa"):
                kappas = (self.kappa or Listed((1.0,))).values(lam)
            ratios.extend((lam, kappa) for kappa in kappas if kappa <= lam)
            skipped += sum(kappa > lam for kappa in kappas)
            if len(ratios) > MAX_CASES:
                raise Mistake(TOO_MANY_CASES)
        if skipped and (len(lambdas) == 1 or not ratios):
            kappa = max(kappas)
            raise Mistake(
                f"{kappa:.15g} exceeds lambda = {lam:.15g}, but the axes 1 : kappa : lambda "
                f"must ascend. For that shape write lambda: {kappa:.15g} and kappa: "
                f"{lam:.15g}; in a sweep, let kappa follow lambda with "
                "kappa: {from: 1, to: lambda, points: 5}.",
                "kappa",
            )
        if skipped:
            notes.append(
                f"The sweep skips {skipped} of its {skipped + len(ratios)} shapes, where kappa "
                "exceeds lambda: the axes 1 : kappa : lambda must ascend."
            )
        return ratios


class ParticleKeys(DimensionKeys, Ratios):
    """All keys under `particle`."""

    home = "under 'particle'"


class PopulationKeys(DimensionKeys):
    """The keys of one kind of particle in a `mixture`."""

    home = "in an item of 'mixture'"
    share: Annotated[
        float, Key(fraction(*SHARE_RANGE), "Share of the volume of all particles: `0.7` or `70%`")
    ]
    particle_index: Annotated[
        Any,
        Key(
            refractive_indices,
            "This kind's refractive index, or three",
            default="that under `optics`",
        ),
    ] = None
    contrast: Annotated[
        float | None,
        Key(values.contrast, "This kind's scattering contrast", default="that under `scattering`"),
    ] = None

    @classmethod
    def unknown(cls, key: str) -> Mistake:
        if key not in Ratios.key_names():
            return super().unknown(key)
        return Mistake(f"in a mixture, each size sets its own Pe. {_FORMS_IN_WORDS}", key)


@dataclass(frozen=True)
class Particles:
    """What is suspended: one shape in each of several proportions, or a sample.

    A sample has the shape, the ratios and the semi-axes of its reference particle. Those of a
    body that is given by its coefficients are nominal.
    """

    shape: str | Coefficients
    ratios: list[tuple[float, float]]  # λ and κ
    semi_axes: tuple[float, float, float] | None = None
    sample: Sample | None = None


def of_particle(keys: ParticleKeys, sources: Sources, notes: list[Remark]) -> Particles:
    """Work out what is suspended from the keys under `particle`."""
    if keys.has_coefficients(notes):
        if keys.volume is None:
            return Particles(keys.coefficients, [keys.coefficients.nominal_ratios])
        semi_axes = keys.population(sources, notes).mean_semi_axes
        return Particles(keys.coefficients, [keys.coefficients.nominal_ratios], semi_axes)
    sizes, ratios = keys.given("semi_axes", *_SIZES), keys.given("lam", "kappa")
    if not sizes:
        pairs = keys.ratios(notes)
        with inside("shape"):
            for lam, kappa in pairs:
                _check_ratios(keys.shape_name, lam, kappa)
        return Particles(keys.shape_name, pairs)
    if ratios:
        raise Mistake(
            f"this cannot be mixed with {sizes[0]}. Give either ratios or sizes.",
            ratios[0].replace("lam", "lambda"),
        )
    population = keys.population(sources, notes)
    with inside(sizes[0]):
        _check(population, notes)
    return _of_sample(Sample((population,)))


def of_mixture(
    items: tuple[PopulationKeys, ...], sources: Sources, notes: list[Remark]
) -> Particles:
    """Work out the sample from the items of a `mixture`, with shares scaled to add up to 1."""
    if len(items) > MAX_POPULATIONS:
        raise Mistake(f"more than {MAX_POPULATIONS} kinds of particle. Give a table of sizes.")
    total = math.fsum(item.share for item in items)
    if abs(total - 1) > 1e-9:
        notes.append(f"The shares of the mixture add up to {total:g}, and are scaled to 1.")
    populations = []
    for index, item in enumerate(items):
        with inside(index):
            population = item.population(sources, notes, item.share / total)
            _check(population, notes)
        material = Material(item.particle_index, item.contrast)
        populations.append(replace(population, material=material))
    return _of_sample(Sample(tuple(populations)))


def _ratios(population: Population) -> tuple[float, float]:
    lam, kappa = population.mean_ratios
    return rounded(lam), rounded(kappa)


def _check(population: Population, notes: list[Remark]) -> None:
    """Refuse mean sizes that the shape cannot have, and warn of rods that are taken as spheres."""
    shape, (lam, kappa) = population.shape, _ratios(population)
    if isinstance(shape, Coefficients):
        return
    is_always_rod = SHAPES[shape].forms == ("rod",)
    if is_always_rod and 1 < kappa == lam:
        raise Mistake(
            f"a {shape} cannot be shorter than its diameter, since its length is from tip to tip. "
            f"Add the caps to the length, or take the shape {_others_with('disk', shape)}."
        )
    _check_ratios(shape, lam, kappa)
    if is_always_rod and lam > 1 and (share := share_of_spheres(population)) > _NOTICEABLE_SHARE:
        notes.append(TAKEN_AS_SPHERES(percent=100 * share, shape=shape))


def _of_sample(sample: Sample) -> Particles:
    """Describe a sample as `Particles`. A sample of one single size becomes a plain particle."""
    sizes = [size for population in sample.populations for size in population.sizes]
    is_single = len(sample.populations) == 1 and all(isinstance(size, float) for size in sizes)
    main = sample.main
    is_single &= main.material == Material()  # which only a sample can hold
    return Particles(main.shape, [_ratios(main)], sample.reference, None if is_single else sample)
