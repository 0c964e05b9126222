"""Measured scattering patterns as the data of a fit, and the model at their pixels.

A pattern is a table with a row for each pixel. It gives the place as Qx and Qy, or as an azimuth
on a ring of some q. Either becomes a series of `Pixels` against |q|, so that the rest of a fit
treats it as any other curve. The shear rate is a column too, or else the file's or the card's.
"""

import math
import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcsim.card.scattering import wavenumber
from hpcsim.errors import InputError
from hpcsim.fitting.keys import DataKeys, Ends
from hpcsim.fitting.measurements import (
    AXES,
    DataSet,
    Reader,
    Series,
    joined,
    name_of,
    si_unit,
    weighted,
)
from hpcsim.model import Array
from hpcsim.model.caveat import Remark
from hpcsim.model.study import Study
from hpcsim.model.units import factor, split
from hpcsim.observables import scattering
from hpcsim.observables.fields import FIELDS, canonical, find
from hpcsim.observables.scattering.sizes import many_sizes
from hpcsim.tables import Source, selection
from hpcsim.tables.selection import NoColumnError
from hpcsim.tables.table import Column, Table, TableError, listed, plain, quoted, scale_to

RELATIVE, ABSOLUTE = "intensity", "suspension_intensity"
_INTENSITY = "(?:i|iq|iqxqy|int|intensity|counts)"
_ERROR = "(?:d|e|err|error|sig|sigma|σ|δ)"
# What a pattern's columns may hold, and their usual headers as `plain` spells them.
_HEADERS = {
    "qx": "qx",
    "qy": "qy",
    "qz": "qz",
    "q": "q",
    "azimuth": "azimuth(?:al)?(?:angle)?|chi|phi|psi|χ|φ|ψ|angle",
    "intensity": _INTENSITY,
    "error": f"{_ERROR}{_INTENSITY}|{_INTENSITY}(?:err|error|dev|sigma|std)|err|error|sigma",
    "shear_rate": FIELDS["shear_rate"].headers[0],
}
_OTHER_NAMES = {ABSOLUTE: "intensity", f"{RELATIVE}_err": "error", f"{ABSOLUTE}_err": "error"}
_NIST_SENTENCE = re.compile(rb"Data columns are ([^\r\n]*)")
_WITH_UNIT = re.compile(r"(.+?) ?\((1 ?/ ?A|A\^?-1|counts|cts|arb[^()]*)\)")
_FEW_RINGS = 48  # are worked out one by one, and more are interpolated
_ROUGH_RINGS, _ROUGH_PIXELS, _ROUGH_WIDTH = 10, 300, 0.03
_FEWEST_PIXELS, _CENTRE_SLACK = 20, 0.05
_SECONDS_BY_PHASE = 1e-4  # only its order matters: it keeps a scan from very broad samples
_MOST_TILT = 0.2  # Qz over |q|, at which the sine of a direction in the plane is 2 % off

_LEFT_OUT = (
    "Patterns are fitted without the instrument's smearing and without a structure factor, so "
    "use a `range` of q in which neither matters."
)

Columns = dict[str, Column]


class Found(NamedTuple):
    """A table that holds patterns, and its columns by what they hold."""

    table: Table
    columns: Columns


@dataclass(frozen=True, eq=False)
class Pixels(Series):
    """The intensities of a pattern. Its `x` is |q| in 1/m."""

    azimuth: Array  # in degrees, measured as the alignment's angle is
    rates: Array  # in 1/s, and NaN where the card gives the rate
    is_tilted: np.ndarray  # whether q lies well out of the detector's plane

    BY_ROW = (*Series.BY_ROW, "azimuth", "rates", "is_tilted")


@dataclass(frozen=True, eq=False)
class Patterns(DataSet):
    """The patterns of one item of `fit.data`, which share a scale and a background."""

    @property
    def pixels(self) -> Pixels:
        (found,) = self.series
        assert isinstance(found, Pixels)
        return found

    @cached_property
    def points(self) -> Array:
        """The rates that the table gives, rising. There are none if the card gives the rate."""
        return np.unique(self.pixels.rates[~np.isnan(self.pixels.rates)])

    @cached_property
    def images(self) -> list[np.ndarray]:
        """The rows at each rate, by rising rate."""
        rates, image = np.unique(self.pixels.rates, return_inverse=True)
        return [np.flatnonzero(image == index) for index in range(len(rates))]

    @property
    def sweep(self) -> tuple[str, str] | None:
        return ("shear_rate", "1/s") if len(self.points) else None

    @cached_property
    def radii(self) -> Array:
        """The distinct values of |q|, rising."""
        return np.unique(self.pixels.x)

    def seconds(self, study: Study) -> float:
        """Estimate the cost of a sample's form factors, which grows with the largest qL."""
        if (sample := study.cases[0].sample) is None:
            return 0.0
        longest = max(many_sizes(each, 14).semi_axes.max() for each in sample.populations)
        return float(_SECONDS_BY_PHASE * self.radii[-1] * longest)

    def thinned(self) -> "Patterns":
        """Keep a few rings of each pattern, which take far less work than a whole detector.

        The pixels near a ring are moved onto it, and their errors are widened to allow for that.
        The outer rings count less, since a form factor's oscillation there makes false minima.
        """
        pixels, radii = self.pixels, self.radii[self.radii > 0]
        aims = np.geomspace(radii[0], radii[-1], _ROUGH_RINGS)
        if len(radii) > _ROUGH_RINGS:
            radii = np.unique(radii[abs(np.log(radii / aims[:, None])).argmin(axis=1)])
        kept, moved = [], pixels.x.copy()
        for rows in self.images:
            for radius in radii:
                gaps = abs(pixels.x[rows] / radius - 1)
                nearest = np.argsort(gaps, kind="stable")[:_ROUGH_PIXELS]
                kept.append(rows[nearest[gaps[nearest] < _ROUGH_WIDTH]])
                moved[kept[-1]] = radius
        # By Porod's law the intensity falls as the fourth power of q.
        shifts = 4 * pixels.y * (moved - pixels.x) / moved.clip(radii[0])
        slack = _envelope(pixels) * moved / radii[-1]
        errors = np.linalg.norm([pixels.errors, shifts, slack], axis=0)
        rough = replace(pixels, x=moved, errors=errors)
        return replace(self, series=(rough.take(np.unique(np.concatenate(kept))),))

    def centre(self, highest: float) -> "Patterns | None":
        """Keep the pixels up to this q, or return None if they are too few to fit.

        Their errors are widened, so that the deep minima of a form factor do not rule the fit.
        """
        pixels = self.pixels
        inside = pixels.x <= highest
        if np.count_nonzero(pixels.x[inside]) < _FEWEST_PIXELS:
            return None
        errors = np.hypot(pixels.errors, _CENTRE_SLACK * _envelope(pixels))
        return replace(self, series=(replace(pixels, errors=errors).take(inside),))


def _envelope(pixels: Pixels) -> Array:
    """Return the highest intensity at each pixel's q or beyond, which bridges the minima."""
    envelope, falling = np.empty(len(pixels.x)), np.lexsort((-pixels.y, -pixels.x))
    envelope[falling] = np.maximum.accumulate(pixels.y[falling].clip(0))
    return envelope


def _with_names(table: Table, source: Source) -> Table:
    """Give the columns the names and units that the reader of tables does not see.

    NIST's format has the names in a sentence above the data, and is always in 1/Å and 1/cm.
    """
    columns = list(table.columns)
    if table.name.startswith("ASCII data") and isinstance(source.data, str | os.PathLike):
        with open(os.path.expanduser(source.data), "rb") as file:
            sentence = _NIST_SENTENCE.search(file.read(20_000))
        names = sentence[1].decode("latin-1").split(" - ") if sentence else []
        if len(names) == len(columns):
            for index, name in enumerate(map(str.strip, names)):
                unit = "1/Å" if "Q" in name.partition("(")[0] else "1/cm" if "I" in name else None
                columns[index] = replace(columns[index], name=name, header=name, unit=unit)
    for index, column in enumerate(columns):
        if not column.unit and (match := _WITH_UNIT.fullmatch(column.name)):
            columns[index] = replace(column, name=match[1], unit=match[2])
    return replace(table, columns=tuple(columns))


def _role(name: str) -> str:
    return _OTHER_NAMES.get(name, canonical(name))


def _is_a_sweep(table: Table) -> bool:
    """Tell whether a rate, frequency or time changes every few rows, as it does on no ring."""
    headers = (header for axis in AXES for header in find(axis).headers)
    columns = (column for header in headers for column in selection.matching(table, header))
    return any(len(np.unique(each.numbers)) > len(each.numbers) / 5 for each in columns)


def find_columns(table: Table, source: Source, keys: DataKeys, is_expected: bool) -> Found | None:
    """Find a pattern's columns, by `columns` or by their headers, or None if it is no pattern.

    The table is returned with all its names. `is_expected` says that the card has `scattering`.
    """
    headers = {_role(name): header for name, header in (keys.columns or {}).items()}
    is_named = bool(headers.keys() & {"qx", "qy", "q", "azimuth", "intensity"})
    if strangers := [name for name in headers if name not in _HEADERS]:
        if not is_named:
            return None
        raise TableError(f"columns: a pattern has {listed(_HEADERS)}, and no {strangers[0]}.")
    table = _with_names(table, source)
    found = {role: selection.named(table, own, f"columns.{role}") for role, own in headers.items()}
    usual = {role: selection.matching(table, pattern) for role, pattern in _HEADERS.items()}
    # This program's own listing has both intensities.
    if (own := selection.matching(table, "suspensionintensity")) and "intensity" not in found:
        usual["intensity"] = own
    if "intensity" in found or own:
        name = re.escape(plain((found.get("intensity") or own[0]).name))
        # Among several intensities, an error counts only if its header says that it is this one's.
        if not re.fullmatch(_INTENSITY, name):
            usual["error"] = selection.matching(table, f"{name}(?:err|error)")
    has_place = usual["qx"] or (usual["intensity"] and (usual["azimuth"] or usual["q"]))
    if not (usual["qx"] or (usual["azimuth"] and usual["q"])) and _is_a_sweep(table):
        has_place = []  # an optical instrument lists an intensity and an angle too
    has_no_names = not any(column.name for column in table.columns)
    if not (is_named or has_place or (is_expected and has_no_names)):
        return None
    is_polar = "azimuth" in found or not ("qx" in found or usual["qx"])
    needed = ["azimuth", "intensity"] if is_polar else ["qx", "qy", "intensity"]
    roles = [*needed, "q" if is_polar else "qz", "error", "shear_rate"]
    if unused := [role for role in found if role not in roles]:
        raise TableError(f"columns: give qx and qy, or else q and azimuth, and so no {unused[0]}.")
    for role in roles:
        free = [column for column in usual[role] if column not in found.values()]
        if role not in found and free and not (role == "error" and keys.error):
            found[role] = selection.only(free, f"columns.{role}")
    if missing := [role for role in needed if role not in found]:
        raise NoColumnError(
            f"found no column for a pattern's {missing[0]}. Give the headers or numbers, as in "
            "`columns: {qx: 1, qy: 2, intensity: 3, error: 4}` or "
            f"`columns: {{q: 1, azimuth: 2, intensity: 3}}`. {selection.choices(table)}"
        )
    return Found(table, found)


class _PatternReader(Reader):
    """Turns one table's columns into `Pixels`."""

    @staticmethod
    def _entry(entries: dict, field: str, default: Any = None) -> Any:
        """Look up a column's entry, where `q` serves its components and either intensity both."""
        spellings = [field, "q"] if field in ("qx", "qy", "qz") else [field]
        if field in (RELATIVE, ABSOLUTE):
            spellings += [RELATIVE, ABSOLUTE]
        return next((entries[name] for name in (*spellings, None) if name in entries), default)

    def pixels(self, columns: Columns, field: str, ring: Sequence[float]) -> Pixels:
        """Read the usable pixels. `ring` is the card's q, for a table that has none."""
        keys, intensity = self.keys, columns["intensity"]
        self._check_keys(columns, field)
        if len(keys.columns or ()) < len(columns):
            taken = listed(f"{role} from {column.label}" for role, column in columns.items())
            self.remarks.append(f"took a pattern with {taken}.")
        places, to_q = self._places(columns, ring)
        intensity, to_y = self._intensity(intensity, field)
        terms = self._entry(self.errors, field, ())
        if "error" in columns:
            terms = (columns["error"], *terms)
        errors, sources = self._errors(terms, field, intensity, to_y)
        keep, skipped = selection.usable(self.table, [*columns.values(), *sources])
        self.remarks += skipped
        rates = np.full(len(keep), math.nan)
        if rate := columns.get("shear_rate"):
            rates = rate.numbers * self._scale("shear_rate", rate, "1/s")
        inside = _between(places["q"], keys.range or (None, None), "range", to_q, "1/m")
        masked = self._masked(places, to_q)
        for key, lost in (("range", keep & ~inside), ("mask", keep & inside & masked)):
            if getattr(keys, key):
                self.remarks.append(f"`{key}` leaves out {lost.sum()} of {keep.sum()} pixels.")
        if not (keep & inside & ~masked & (places["q"] > 0)).any():
            low, high = 1e-9 * places["q"][keep].min(), 1e-9 * places["q"][keep].max()
            raise TableError(
                f"no pixel is left. Check `range` and `mask`: q runs from {low:.3g} to {high:.3g} "
                "1/nm."
            )
        keep &= inside & ~masked
        whole = Pixels(
            *(field, places["q"], intensity.numbers * to_y, errors, bool(terms), self.table.lines),
            outlying=np.zeros(len(keep), bool),
            offset=self._offset(field, intensity, to_y),
            error_unit=None,
            azimuth=places["azimuth"] - keys.azimuth_zero,
            rates=rates,
            is_tilted=abs(places.get("qz", 0 * places["q"])) > _MOST_TILT * places["q"],
        )
        return whole.take(keep)

    def _intensity(self, column: Column, field: str) -> tuple[Column, float]:
        """Return the intensity's column with its unit, and the factor that takes it to SI units.

        Where the data have a scale, they may be in any unit, and stay in it.
        """
        stated = self._entry(self.units, field)
        is_known = factor(split(stated or column.unit or "")[1], si_unit(field)) is not None
        if is_known or self.keys.scale == 1:
            return column, scale_to(column, si_unit(field), stated, "units: {{intensity: {}}}")
        return replace(column, unit=column.unit or stated), 1.0

    def _place_scale(self, role: str, column: Column) -> float:
        """Return the factor that takes q to 1/m, or an azimuth to degrees."""
        stated, name = self._entry(self.units, role), "azimuth" if role == "azimuth" else "q"
        if role == "azimuth" and not (stated or column.unit) and (abs(column.numbers) > 7).any():
            return 1.0  # too large for radians
        if name == "q" and not (stated or column.unit):
            raise TableError(
                f"{column.label} has no unit. Say what it is, such as `units: {{q: 1/nm}}` or "
                "`units: {q: 1/angstrom}`."
            )
        return scale_to(column, si_unit(role), stated, f"units: {{{{{name}: {{}}}}}}")

    def _check_keys(self, columns: Columns, field: str) -> None:
        """Refuse keys that a pattern has no use for, and an error that may mean a column."""
        if self.keys.power != 1 or self.keys.time_shift:
            raise TableError("a pattern has no `power` and no `time_shift`. Remove that key.")
        places = [role for role in columns if role not in ("intensity", "error")]
        self.check_names(places, [field])
        terms = self._entry(self.errors, field, ())
        for term in () if columns["intensity"].name else terms:
            if term.isdecimal() and 0 < int(term) <= len(self.table.columns):
                raise TableError(
                    f"error: {term} may be a column or an amount. Write `error: {term}` under "
                    f"`columns` for the one, or `error: {term}.0` for the other."
                )

    def _places(self, columns: Columns, ring: Sequence[float]) -> tuple[dict[str, Array], float]:
        """Return q, qx, qy and the azimuth of each row as in the file, and the size of q's unit."""
        scales = {
            role: self._place_scale(role, column)
            for role, column in columns.items()
            if role in ("q", "qx", "qy", "qz", "azimuth")
        }
        places = {role: columns[role].numbers * scale for role, scale in scales.items()}
        if "qx" in places:
            places["q"] = np.sqrt(sum(each**2 for each in places.values()))
            places["azimuth"] = np.degrees(np.arctan2(places["qy"], places["qx"]))
        else:
            if "q" not in places and len(ring) != 1:
                raise TableError(
                    "it has no column of q. Name one with `columns`, or give this data set the q "
                    "of its ring, as in `scattering: {q: 0.2 1/nm}`."
                )
            places.setdefault("q", np.full(len(self.table.lines), ring[0] if ring else 0.0))
            places["qx"] = places["q"] * np.cos(np.radians(places["azimuth"]))
            places["qy"] = places["q"] * np.sin(np.radians(places["azimuth"]))
        if (places["q"] < 0).any() or (places["q"] > wavenumber.high).any():
            raise TableError("q must lie between 0 and 1000 1/nm. Check its column and its unit.")
        return places, scales.get("qx") or scales.get("q") or math.nan

    def _masked(self, places: dict[str, Array], to_q: float) -> np.ndarray:
        """Mark the rows that are flagged in a column of `mask`, or lie in one of its regions."""
        masked = np.zeros(len(self.table.lines), bool)
        for item in self.keys.mask or ():
            if isinstance(item, str):
                column = selection.named(self.table, item, "mask")
                words = [str(cell).casefold() for cell in column.cells]
                masked |= ~np.isin(words, ["0.0", "-0.0", "false", "none"])
                continue
            inside = np.ones_like(masked)
            for name, ends in item.items():
                if name == "azimuth":
                    low, high = _limits(ends, "mask", 1.0, "deg")
                    width = high - low if high >= low else (high - low) % 360
                    if not math.isfinite(width):
                        raise TableError("mask: give a sector both its `min` and its `max`.")
                    inside &= (places[name] - low + 1e-9) % 360 <= width + 2e-9
                else:
                    inside &= _between(places[name], ends, "mask", to_q, "1/m")
            masked |= inside
        return masked


def _limits(ends: Ends, key: str, scale: float, target: str) -> tuple[float, float]:
    """Convert typed ends to the unit `target`. `scale` converts a bare number."""
    limits = [-math.inf, math.inf]
    for side, typed in enumerate(ends):
        if typed is not None:
            amount, unit = split(typed)
            size = factor(unit, target) if unit else scale
            if amount is None or size is None or not math.isfinite(amount * size):
                example = "30 deg" if target == "deg" else "0.1 1/nm"
                raise TableError(f"{key}: cannot use {quoted(typed)}. Write it like {example}.")
            limits[side] = amount * size
    return limits[0], limits[1]


def _between(values: Array, ends: Ends, key: str, scale: float, target: str) -> np.ndarray:
    return selection.between(values, *_limits(ends, key, scale, target))


def read_patterns(
    index: int,
    keys: DataKeys,
    source: Source,
    tables: Sequence[Found],
    is_absolute: bool,
    ring: Sequence[float],
) -> tuple[Patterns, list[Remark]]:
    """Read one item of `fit.data` from its tables, and return it with the remarks on it.

    `is_absolute` says that the card can give the suspension's intensity, and `ring` is its q.
    """
    remarks: list[Remark] = []
    field, parts = ABSOLUTE if is_absolute else RELATIVE, []
    for table, columns in tables:
        reader = _PatternReader(table, keys, remarks)
        unit = reader._entry(reader.units, field) or columns["intensity"].unit or ""
        is_volume = factor(split(unit)[1], si_unit(RELATIVE)) is not None
        if not (is_absolute or is_volume or keys.scale != 1):
            raise TableError(
                "give this data set `scale: free`. For absolute intensities, give the card "
                "scattering.contrast and a concentration instead."
            )
        parts.append(reader.pixels(columns, RELATIVE if is_volume else field, ring))
    if len({(each.field, bool(np.isnan(each.rates[0]))) for each in parts}) > 1:
        raise TableError("its tables differ in their columns. Make each a data set.")
    pixels = joined(parts)
    if pixels.stated:
        pixels = weighted(pixels, "q", remarks)
    else:
        remarks.append("the intensity has no `error`, so it is estimated from the scatter.")
        pixels = replace(pixels, errors=_levels(pixels))
    is_robust = keys.loss == "robust"
    found = Patterns(index, name_of(keys, source), "q", "1/m", (pixels,), keys.scale, 1, is_robust)
    return found, [*source.signed(remarks), _LEFT_OUT]


def at_rates(parts: Sequence[DataSet], rates: Sequence[float], name: str | None) -> Patterns:
    """Join the patterns of several files, each at its own rate, into one data set."""
    first, series = parts[0], []
    for part, rate in zip(parts, rates, strict=True):
        if not isinstance(part, Patterns):
            raise InputError(f"{part.name} holds no pattern. Make each curve a data set.")
        if part.sweep:
            raise InputError(f"{part.name} has its own column of rates. Give it as `file`.")
        series.append(replace(part.pixels, rates=np.full(len(part.pixels.x), rate)))
        if len({(each.field, each.stated, each.offset) for each in series}) > 1:
            raise InputError(
                f"{first.name} and {part.name} differ in their units or in having errors. Make "
                "each a data set."
            )
    assert isinstance(first, Patterns)
    if len(parts) > 1 and not name:
        first = replace(first, name=f"{first.name} and {len(parts) - 1} more")
    return replace(first, series=(joined(series),))


def _levels(pixels: Series) -> Array:
    """Return the typical intensity at each pixel's q, which sets the first guess of its error."""
    if not pixels.y.any():
        raise TableError("every intensity is 0. Check `columns`.")
    levels = np.empty(len(pixels.x))
    for rows in np.array_split(pixels.order, min(max(len(levels) // 50, 1), 50)):
        levels[rows] = abs(pixels.y[rows]).mean()
    return np.where(levels > 0, levels, levels[levels > 0].min())


def intensities(
    answers: Sequence[tuple[Patterns, Study, scattering.Answered]],
) -> list[Array]:
    """Work out each data set's intensity at its pixels, from the answers at its rates.

    Data sets of the same particles are taken together, since the form factors are most of the work.
    """
    groups: dict[Hashable, list[int]] = {}
    for index, (data, study, answered) in enumerate(answers):
        assert study.scattering
        particles = answered[0][0].sample, study.lab, study.scattering.contrast
        groups.setdefault((particles, study.view, data.pixels.field), []).append(index)
    found = [np.empty(len(data.pixels.x)) for data, *_ in answers]
    for members in groups.values():
        first, study, _ = answers[members[0]]
        is_absolute = first.pixels.field == ABSOLUTE
        answered = [pair for index in members for pair in answers[index][2]]
        images = [(index, rows) for index in members for rows in answers[index][0].images]
        places = [
            (answers[index][0].pixels.x[rows], np.radians(answers[index][0].pixels.azimuth[rows]))
            for index, rows in images
        ]
        radii = np.unique(np.concatenate([answers[index][0].radii for index in members]))
        if len(radii) <= _FEW_RINGS:
            rings = scattering.rings(study, answered, radii, is_absolute, with_errors=False)
            values = [
                np.polynomial.polynomial.polyval(
                    np.exp(2j * angle), own.series[0, np.searchsorted(radii, q)].T, tensor=False
                ).real
                for own, (q, angle) in zip(rings, places, strict=True)
            ]
        else:
            points = [(q * np.cos(angle), q * np.sin(angle)) for q, angle in places]
            pairs = scattering.pixels(study, answered, points, is_absolute, with_errors=False)
            values = [intensity for intensity, _ in pairs]
        for (index, rows), own in zip(images, values, strict=True):
            found[index][rows] = own
    return found
