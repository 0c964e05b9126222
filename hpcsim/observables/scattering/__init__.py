"""Patterns of small-angle scattering, from the distribution of orientations.

Dilute particles scatter independently. With F the form factor and R a particle's orientation,

    intensity(q) = Σ share · V · ⟨F(Rᵀq)²⟩,        suspension_intensity = φ Δρ² · intensity,

where the sum is over the particles, by their shares of the volume, and q lies across the beam.
F² is expanded in spherical harmonics at each |q|, so that the mean is a sum of products,

    ⟨F²⟩ = Σ_ln f_ln(|q|) ⟨Y_ln(Rᵀq̂)⟩.

- `form_factors` has F for each shape, and the f_ln.
- `harmonics` has the ⟨Y_ln⟩, as Fourier series in the azimuth.
- `sizes` has the many sizes that resolve the oscillation of F over a sample.

`rings` sums them at given |q|, and `pixels` interpolates between rings for a whole detector.
A `Pattern` is what a result holds.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.errors import InputError
from hpcsim.model import Array, beam
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Answer, Parts
from hpcsim.model.sample import Population
from hpcsim.model.study import Case, Layer, Study
from hpcsim.observables.scattering import form_factors, sizes
from hpcsim.observables.scattering.harmonics import Complex, Frame, last_degrees, ring_harmonics

Answered = Sequence[tuple[Case, Parts]]

# A sum over sizes is refined until it changes by less than this share of a ring's mean, and the
# rings behind a detector until each is foretold so well by the others. The last step of either
# leaves a far smaller error.
_TOLERANCE = 3e-4
_LEAST_ERROR = 1e-5  # as a share of a ring's mean
_SIZE_COUNTS = (14, 22, 35, 56, 90, 144, 230, 370, 590, 950)
_MOST_VALUES = 1e7  # of the form factor, in one sum over sizes for one ring
_NEGLIGIBLE = 1e-8  # a particle with a smaller share of the intensity at any q is left out
_COEFFICIENTS_AT_ONCE = 2**22
_FIRST_RINGS = 25
_FURTHEST = 10  # times the card's highest q, which was checked against the particles' sizes
_ROUGH = 0.01  # a ring whose sums leave a larger share of its peak open gets a warning

NOT_RESOLVED = Caveat(
    "pattern not resolved",
    "On {count} of the pattern's rings, from q = {q:.3g} 1/nm, the orientations or the sizes are "
    "not resolved, and the error may be {share:.2g} % of the peak. intensity_err includes it."
    "{remedy}",
)
NO_PATTERN = Caveat(
    "no pattern", "There is no pattern, since the distribution of orientations is not known."
)


def _added(first: Complex, second: Complex) -> Complex:
    """Add two arrays, each padded with zeros to the size of the other."""
    total = np.zeros(np.maximum(first.shape, second.shape), complex)
    for term in (first, second):
        total[tuple(map(slice, term.shape))] += term
    return total


@dataclass(frozen=True, eq=False)
class Rings:
    """A pattern on rings of given |q|, each as the series Re Σ_k c_k exp(2ikχ) in the azimuth.

    Weighted sums of them are patterns too, whose deviations add one by one as in `Moments`.

    Attributes:
        series: The c_k as (row, q, k). The first row is the pattern, and the others are the
            deviations that come from the method's orientations.
        bound: For each q, the error on that ring from the sums over degrees and sizes, and from
            the width of the walkers' cells.
    """

    series: Complex
    bound: Array

    @classmethod
    def constant(cls, value: float, count: int) -> "Rings":
        return cls(np.full((1, count, 1), value, complex), np.full(count, 0 * value))

    def __add__(self, other: "Rings") -> "Rings":
        return Rings(_added(self.series, other.series), self.bound + other.bound)

    def __rmul__(self, weight: float) -> "Rings":
        return Rings(weight * self.series, abs(weight) * self.bound)

    @property
    def mean(self) -> Array:
        """The mean of each ring over the azimuth."""
        return self.series[0, :, 0].real

    def at(self, azimuth: Array) -> tuple[Array, Array]:
        """Return the intensity and its error as (q, azimuth), for azimuths in degrees."""
        waves = np.exp(2j * np.outer(np.arange(self.series.shape[2]), np.radians(azimuth)))
        values = (self.series @ waves).real
        return values[0], np.hypot(np.linalg.norm(values[1:], axis=0), self.bound[:, None])


class _Solved(NamedTuple):
    """The solved particles of one layer of a case, each with its semi-axes."""

    case: int  # its index
    layer: Layer
    parts: Parts


def _by_layer(study: Study, answered: Answered, indices: Iterable[int]) -> Iterator[_Solved]:
    """Yield the layers that the beam sees in these cases. Without a cell, a case has one."""
    for index in indices:
        case, parts = answered[index]
        for layer, own in beam.by_layer(parts):
            if case.sample is None:
                assert study.lab
                own = [(replace(each, semi_axes=study.lab.semi_axes), a) for each, a in own]
            if layer.weight or layer.coarse_weight:
                yield _Solved(index, layer, own)


def _forms(semi_axes: Array) -> Array:
    """Tell of each particle whether it is a rod (2), a disk (0) or triaxial (1)."""
    short, middle, long = semi_axes.T
    return np.select([short == middle, middle == long], [2, 0], 1)


class _Population:
    """Sums the pattern of one population's particles, for several cases at once.

    The form factors are most of the work, and are the same in every flow.
    """

    def __init__(
        self, population: Population, layers: list[_Solved], view: str, q: float, with_errors: bool
    ) -> None:
        assert isinstance(population.shape, str), "a body of coefficients has no form factor"
        self._population, self._shape = population, population.shape
        self._view, self._with_errors = view, with_errors
        kind = population.shape, population.material
        self._solved = [
            [part for part in layer.parts if (part[0].case.shape, part[0].material) == kind]
            for layer in layers
        ]
        self._highest_q = q
        self._groups = cache(self._groups_of)

    def _groups_of(self, count: int) -> tuple[list["_Group"], bool]:
        """Group so many sizes into rods, disks and others, and say whether they are exact."""
        semi_axes, weights, is_exact = sizes.many_sizes(self._population, count)
        at_low_q = weights * sizes.volumes(self._shape, semi_axes)
        at_high_q = weights / semi_axes[:, 0]  # the surface, by Porod's law
        matters = np.maximum(at_low_q / at_low_q.sum(), at_high_q / at_high_q.sum()) > _NEGLIGIBLE
        forms, groups = _forms(semi_axes), []
        for form in np.unique(forms[matters]).tolist():
            own = matters & (forms == form)
            group = _Group(self._shape, form, semi_axes[own], weights[own], self._solved)
            group.orient(self._view, self._highest_q, self._with_errors)
            groups.append(group)
        return groups, is_exact

    def _sum(self, count: int, q: Array) -> list[Rings]:
        """Sum each layer's pattern over so many sizes."""
        by_group = [group.rings(q) for group in self._groups(count)[0]]
        return [sum(terms[1:], terms[0]) for terms in zip(*by_group, strict=True)]

    def rings(self, q: Array) -> list[Rings]:
        """Sum each layer's pattern over ever more sizes, at those q where it still changes."""
        found = self._sum(_SIZE_COUNTS[0], q)
        if self._groups(_SIZE_COUNTS[0])[1]:
            return found
        open_rings = np.arange(len(q))
        for count in _SIZE_COUNTS[1:]:
            is_open = np.zeros(len(open_rings), bool)
            groups, is_exact = self._groups(count)
            # Sums that skip whole periods of the oscillation can agree by accident.
            skips = q[open_rings] * max(group.spread for group in groups) > count
            least_error = np.where(skips & (not is_exact), _TOLERANCE, 0.0)
            for index, finer in enumerate(self._sum(count, q[open_rings])):
                series, bound = found[index].series, found[index].bound
                step = _added(finer.series, -series[:, open_rings])
                change = abs(step[0]).sum(axis=1) * (0.0 if is_exact else 1.0)
                series = _added(series, np.zeros((len(step), len(q), step.shape[2]), complex))
                series[:, open_rings] += step
                bound[open_rings] = finer.bound + np.maximum(change, least_error * finer.mean)
                found[index] = Rings(series, bound)
                is_open |= change > _TOLERANCE * finer.mean
            work = sum(group.work(q[open_rings]) for group in groups)
            open_rings = open_rings[is_open & (4 * work < _MOST_VALUES)]
            if not len(open_rings):
                break
        return found


class _Group:
    """Particles of one shape and form, each with the orientations of the solved ones near it."""

    def __init__(
        self, shape: str, form: int, semi_axes: Array, weights: Array, layers: list[Parts]
    ) -> None:
        self._shape, self._semi_axes, self._weights = shape, semi_axes, weights
        self._solved = [self._nearest(parts, form) for parts in layers]
        polar_axis = 0 if form == 0 else 2
        answers = (answer for parts in self._solved for _, answer in parts)
        spins = all(each.orientations and each.orientations.spin_axis == form for each in answers)
        self._frame = Frame(polar_axis, form != 1 and (shape != "cuboid" or spins))
        self.spread = float(np.ptp(semi_axes, axis=0).max())  # the widest range of a semi-axis
        self._degree = 0
        self._layers: list[_Oriented] = []

    def _nearest(self, parts: Parts, form: int) -> Parts:
        """Select the solved particles of this form that lie among the group's."""
        solved = np.array([each.semi_axes for each, _ in parts]).reshape(-1, 3)
        alike = np.flatnonzero(_forms(solved) == form)
        return [parts[index] for index in alike[sizes.among(solved[alike], self._semi_axes)]]

    def orient(self, view: str, highest_q: float, with_errors: bool) -> None:
        """Find, for each layer, the solved particles' harmonics and their weights in each size."""
        amounts = self._weights * sizes.volumes(self._shape, self._semi_axes)
        phase = 2 * highest_q * float(np.linalg.norm(self._semi_axes, axis=1).max())
        for parts in self._solved:
            if not parts:
                # A far tail that the method left out counts as isotropic, and all as an error.
                isotropic = np.ones((1, 1, 1, 1), complex)
                self._layers.append(_Oriented(np.tile(amounts[:, None], (2, 1, 1)), [isotropic]))
                continue
            solved = np.array([each.semi_axes for each, _ in parts])
            shares = abs(np.array([each.weight for each, _ in parts])) + 1e-300
            blend = sizes.interpolation(solved, shares, self._semi_axes, self._weights)
            at_low_q = shares * sizes.volumes(self._shape, solved)
            importances = len(parts) * np.maximum(shares / shares.sum(), at_low_q / at_low_q.sum())
            harmonics, resolution = [], 0.0
            for (_, answer), importance in zip(parts, importances.tolist(), strict=True):
                assert answer.orientations
                series = ring_harmonics(
                    answer.orientations, view, self._frame, phase, with_errors, importance
                )
                self._degree = max(self._degree, 2 * (series.shape[1] - 1))
                harmonics.append(series)
                resolution = max(resolution, answer.orientations.resolution)
            self._layers.append(_Oriented(blend * amounts[:, None], harmonics, resolution))

    def _phases(self, q: Array) -> Array:
        return np.multiply.outer(q, self._semi_axes).reshape(-1, 3)

    def work(self, q: Array) -> Array:
        """Count the values of the form factor that each ring takes."""
        counts = form_factors.work(self._shape, self._phases(q), self._frame, self._degree)
        return counts.reshape(len(q), -1).sum(axis=1)

    def rings(self, q: Array) -> list[Rings]:
        """Sum the group's pattern in each layer."""
        terms = (self._degree // 2 + 1) ** (1 if self._frame.is_spun else 2)
        pieces = min(len(q) * len(self._weights) * terms // _COEFFICIENTS_AT_ONCE + 1, len(q))
        by_piece = []
        for own in np.array_split(q, pieces):
            f = form_factors.expansion(self._shape, self._phases(own), self._frame, self._degree)
            f = f.reshape(len(own), len(self._weights), *f.shape[1:])
            by_piece.append([layer.rings(f) for layer in self._layers])
        return [_joined(pieces) for pieces in zip(*by_piece, strict=True)]


class _Oriented:
    """The orientations of a group's sizes in one layer, as sums over the solved particles.

    `blend` is (2, size, solved particle), as from `sizes.interpolation` but times each size's
    share and volume. `harmonics` has the T_lnk of each solved particle, and `resolution` is the
    angle over which the method has blurred them.
    """

    def __init__(self, blend: Array, harmonics: list[Complex], resolution: float = 0.0) -> None:
        self._blend = blend.transpose(0, 2, 1)[:, None]
        rows, self._degrees, self._orders, waves = np.max(
            [each.shape for each in harmonics], axis=0
        )
        # Two more rows show errors: what the blur took from the mean, and its last degrees.
        stack = np.zeros((rows + 2, len(harmonics), self._degrees, self._orders, waves), complex)
        for index, each in enumerate(harmonics):
            stack[:, index][tuple(map(slice, each.shape))] = each
            last = last_degrees(each.shape[1])
            stack[-1, index, last] = stack[0, index, last]
        # Counting in cells and spreading the counts again each damp a wave by sinc(phase/2).
        phases = 2 * np.arange(self._degrees) * resolution
        stack[-2] = np.minimum(phases**2 / 12, 1)[:, None, None] * stack[0]
        self._stack = stack.reshape(rows + 2, -1, waves).view(float)

    def rings(self, f: Array) -> Rings:
        """Sum the products of the harmonics and the f_ln, which are (q, size, l/2, n/2)."""
        f = f[:, :, : self._degrees, : self._orders].reshape(*f.shape[:2], -1)
        effective, of_last_term = (self._blend @ f).reshape(2, len(f), -1)
        series = (effective @ self._stack).view(complex)
        left_out = np.hstack([series[-1], (of_last_term @ self._stack[0]).view(complex)])
        return Rings(series[:-2], np.linalg.norm(left_out, axis=1) + abs(series[-2]).sum(axis=1))


def _joined(pieces: Sequence[Rings]) -> Rings:
    """Join the rings of one pattern at several sets of q."""
    if len(pieces) == 1:
        return pieces[0]
    rows, _, waves = np.max([each.series.shape for each in pieces], axis=0)
    padded = [_added(each.series, np.zeros((rows, 0, waves), complex)) for each in pieces]
    return Rings(np.concatenate(padded, axis=1), np.concatenate([each.bound for each in pieces]))


class _Patterns:
    """The patterns of cases that have the same particles, at any q up to the highest."""

    def __init__(
        self, study: Study, answered: Answered, highest_q: float, absolute: bool, with_errors: bool
    ) -> None:
        self._is_known = [
            bool(parts) and all(answer.orientations for _, answer in parts) for _, parts in answered
        ]
        self._layers = list(_by_layer(study, answered, np.flatnonzero(self._is_known).tolist()))
        populations = _populations_of(study, answered[0][0])
        total = sum(each.share for each in populations)
        self._terms = [
            (
                each.share / total * (_scale(study, each) if absolute else 1.0),
                _Population(each, self._layers, study.view, highest_q, with_errors),
            )
            for each in populations
        ]
        self.longest = max(sizes.many_sizes(each, 14).semi_axes.max() for each in populations)

    def rings(self, q: Array) -> list[Rings]:
        found = [Rings.constant(0.0 if known else math.nan, len(q)) for known in self._is_known]
        of_beam = list(found)  # how each differs from a coarser sum over its layers
        for share, population in self._terms if self._layers else ():
            for (index, layer, _), own in zip(self._layers, population.rings(q), strict=True):
                found[index] += share * layer.weight * own
                if layer.weight != layer.coarse_weight:
                    of_beam[index] += share * (layer.weight - layer.coarse_weight) * own
        for index, (each, change) in enumerate(zip(found, of_beam, strict=True)):
            more = abs(change.series[0]).sum(axis=1) + _LEAST_ERROR * abs(each.mean)
            found[index] = Rings(each.series, each.bound + more)
        return found


def _populations_of(study: Study, case: Case) -> tuple[Population, ...]:
    """Return the populations of a case's sample. A particle of one size counts as one too."""
    if case.sample:
        return case.sample.populations
    assert study.lab and study.lab.semi_axes
    return (Population(tuple(2 * each for each in study.lab.semi_axes), (0, 1, 2), 1, case.shape),)


def _contrast(study: Study, population: Population) -> float | None:
    """Return a population's own contrast, or else the card's."""
    if population.material.contrast is None and study.scattering:
        return study.scattering.contrast
    return population.material.contrast


def _scale(study: Study, population: Population) -> float:
    """Return φ Δρ², which turns a population's intensity into the suspension's, or else NaN."""
    contrast = _contrast(study, population)
    if contrast is None or not (study.lab and study.lab.volume_fraction):
        return math.nan
    return study.lab.volume_fraction * contrast**2


def _scales(study: Study, case: Case) -> set[float] | None:
    """Return the values of φ Δρ² in a case, or None if it lacks a contrast or a concentration."""
    found = {_scale(study, each) for each in _populations_of(study, case)}
    return None if any(map(math.isnan, found)) else found


def rings(
    study: Study, answered: Answered, q: Array, absolute: bool = False, with_errors: bool = True
) -> list[Rings]:
    """Work out the rings of cases that have the same particles, at each q in 1/m.

    The intensity is in m³, or if `absolute` that of the suspension in 1/m. It is NaN for a case
    whose orientations are not known.
    """
    return _Patterns(study, answered, float(q.max()), absolute, with_errors).rings(q)


def _resolving(patterns: _Patterns, low: float, high: float) -> tuple[Array, list[Rings]]:
    """Choose rings between which a spline is accurate, by halving the gaps where it is not."""
    from scipy.interpolate import make_interp_spline

    size = patterns.longest
    q = np.sinh(np.linspace(math.asinh(low * size), math.asinh(high * size), _FIRST_RINGS)) / size
    found, is_open = patterns.rings(q), np.ones(len(q) - 1, bool)
    # No particle's pattern has a shorter period in q than π over its longest semi-axis.
    while (is_open := is_open & (np.diff(q) * size > 0.3)).any():
        gaps = np.flatnonzero(is_open)
        middles = (q[gaps] + q[gaps + 1]) / 2
        order, is_off = np.argsort(np.append(q, middles)), np.zeros(len(gaps), bool)
        for index, (old, new) in enumerate(zip(found, patterns.rings(middles), strict=True)):
            foretold = make_interp_spline(q, old.series[0], 5, check_finite=False)(middles)
            miss = abs(_added(foretold, -new.series[0])).sum(axis=1)
            level = np.max([old.mean[gaps], new.mean, old.mean[gaps + 1]], axis=0)
            # Each ring has its own sum over sizes, whose error no further rings would remove.
            noise = np.max([old.bound[gaps], new.bound, old.bound[gaps + 1]], axis=0)
            is_off |= miss > _TOLERANCE * level + np.minimum(2 * noise, _TOLERANCE * level)
            both = _joined([old, new])
            found[index] = Rings(both.series[:, order], both.bound[order])
        q = np.append(q, middles)[order]
        is_open[gaps] = is_off
        is_open = np.insert(is_open, gaps, is_off)
        # A spline magnifies the errors of close rings across a wide gap beside them.
        widths = np.pad(np.diff(np.arcsinh(q * size)), 1, mode="edge")
        is_open |= widths[1:-1] > 3 * np.minimum(widths[:-2], widths[2:])
    return q, found


def _interpolated(q: Array, own: Rings, qx: Array, qy: Array, radius: Array) -> tuple[Array, Array]:
    """Interpolate the intensity and its error from rings to pixels at these radii."""
    from scipy.interpolate import make_interp_spline

    # Pixels often share their rings, as they do by eights on a square detector.
    distinct, ring = np.unique(radius.ravel(), return_inverse=True)
    wave = ((qx + 1j * qy) / (radius + 1e-100)).ravel() ** 2
    # Terms far below the least error are left out, which is most of the solver's deviations.
    is_small = abs(own.series) <= _LEAST_ERROR / 10 * own.mean[:, None]
    values = np.zeros((len(own.series), radius.size))
    for row, series in enumerate(own.series):
        if not len(large := np.flatnonzero(~is_small[row].all(axis=0))):
            continue
        series = series[:, : large[-1] + 1]
        terms = make_interp_spline(q, series, 5, check_finite=False)(distinct).T.copy()
        total = np.zeros_like(wave)
        for term in terms[::-1]:
            total *= wave
            total += term[ring]
        values[row] = total.real
    bound = np.interp(distinct, q, own.bound + _TOLERANCE / 10 * own.mean)[ring]
    error = np.sqrt((values[1:] ** 2).sum(axis=0) + bound**2)
    return values[0].reshape(radius.shape), error.reshape(radius.shape)


def pixels(
    study: Study,
    answered: Answered,
    points: Sequence[tuple[Array, Array]],
    absolute: bool = False,
    with_errors: bool = True,
) -> list[tuple[Array, Array]]:
    """Work out the intensity and its error at points of a detector, as `rings` does on rings.

    `points` has for each case the two components of q in 1/m, along the azimuths 0 and 90°.
    Without `with_errors` the errors leave out those of the orientations.
    """
    radii = [np.sqrt(qx * qx + qy * qy) for qx, qy in points]
    low, high = min(each.min() for each in radii), max(each.max() for each in radii)
    high = max(high, 1.01 * low, 1.0)  # a spline needs some range, even for a single ring
    q, found = _resolving(_Patterns(study, answered, high, absolute, with_errors), low, high)
    return [
        _interpolated(q, own, *each, radius)
        for own, each, radius in zip(found, points, radii, strict=True)
    ]


class Pattern(dict[str, Array]):
    """A case's scattering pattern, as a dict of arrays with the names that JSON has.

    They are `q` in 1/m, `azimuth` in degrees, and `intensity[q, azimuth]` in m³ with its `_err`.
    With a contrast and a concentration there is `suspension_intensity` in 1/m too.
    """

    def __init__(self, study: Study, case: Case, parts: Parts) -> None:
        assert study.scattering
        # A result keeps its patterns, and need not keep the curves and the other cases with them.
        self._study = replace(study, cases=(case,))
        bare = [(each, Answer(a.method, None, orientations=a.orientations)) for each, a in parts]
        self._answered = [(case, bare)]
        q, azimuth = np.array(study.scattering.q), np.array(study.scattering.azimuth)
        self.update(q=q, azimuth=azimuth)
        (self._rings,) = rings(study, self._answered, q)
        self["intensity"], self["intensity_err"] = self._rings.at(azimuth)
        if scales := _scales(study, case):
            if len(scales) == 1:
                absolute = scales.pop() * self._rings
            else:
                (absolute,) = rings(study, self._answered, q, absolute=True)
            self["suspension_intensity"], self["suspension_intensity_err"] = absolute.at(azimuth)

    def __repr__(self) -> str:
        listed = ", ".join(name for name in self if not name.endswith("_err"))
        return f"<Pattern on {len(self['q'])} rings at {len(self['azimuth'])} azimuths: {listed}>"

    def at(self, qx: ArrayLike, qy: ArrayLike, absolute: bool = False) -> tuple[Array, Array]:
        """The intensity and its error at any points of the detector, such as its pixels.

        Args:
            qx: The component of q along the azimuth 0, in 1/m.
            qy: That along the azimuth 90°.
            absolute: Whether to give `suspension_intensity` in place of `intensity`.
        """
        if absolute and "suspension_intensity" not in self:
            raise InputError("an absolute intensity needs a contrast and a concentration.")
        qx, qy = np.broadcast_arrays(np.asarray(qx, float), np.asarray(qy, float))
        if not (qx.size and np.max([abs(qx), abs(qy)]) <= _FURTHEST * self["q"].max()):
            raise InputError(
                f"give qx and qy in 1/m, up to {_FURTHEST} times the card's highest q, which is "
                f"{self['q'].max():g} 1/m."
            )
        return pixels(self._study, self._answered, [(qx, qy)], absolute)[0]


def pattern_of(study: Study, case: Case, parts: Parts) -> tuple[Pattern | None, list[Caveat]]:
    """Work out a case's pattern, if its orientations are known, and the warnings about it."""
    pattern = Pattern(study, case, parts)
    if np.isnan(pattern["intensity"]).any():
        return None, [NO_PATTERN]
    shares = pattern._rings.bound / pattern._rings.at(np.arange(180.0))[0].max(axis=1)
    if not (is_rough := shares > _ROUGH).any():
        return pattern, []
    lowest = 1e-9 * pattern["q"][is_rough].min()
    remedy = ""
    if any(answer.orientations and answer.orientations.resolution for _, answer in parts):
        remedy = " Use the solver, or give the walkers more cells under 'distribution'."
    caveat = NOT_RESOLVED(count=is_rough.sum(), q=lowest, share=100 * shares.max(), remedy=remedy)
    return pattern, [caveat]
