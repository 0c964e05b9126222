"""The result of one case, as users get it: its fields, its curves and its distribution.

The second half of the file serves `CaseResult.projected_angles`. It turns a density on cells of
the Euler angles into the distribution of an axis's angle in a lab plane.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.grid import Distribution, Grid
from hpcsim.model.jeffery import matrix_from_euler
from hpcsim.observables import text
from hpcsim.observables.averages import DEFAULT_DEGREE, Averager, WeightedAxes
from hpcsim.observables.fields import (
    REPORTING,
    UnknownFieldError,
    flat_fields,
    only_fields,
    unknown_field,
)

if TYPE_CHECKING:
    from hpcsim.observables.scattering import Pattern

# Arrays against "time", under the names of the estimates: "eta", "eta_err", "n3n3", …
Series = dict[str, Array]

_REQUIRED: Any = object()
_MAX_DEGREE = 128  # which makes millions of nodes
_IDENTIFYING = (
    "lambda",
    "kappa",
    "peclet",
    "shear_rate",
    "angular_frequency",
    "strain",
    "path",
    "shape",
)


class NamedArrays(Series):
    """A curve that also gives components, such as "stress_xy", and does not print its arrays."""

    def __missing__(self, name: str) -> Array:
        if name not in (components := flat_fields(self, rows=1)):
            raise unknown_field(name, self)
        return components[name]

    def __repr__(self) -> str:
        listed = ", ".join(name for name in self if not name.endswith("_err"))
        rows = f"{len(self['time'])} times" if "time" in self else f"{len(self['x'])} points"
        return f"<Arrays at {rows}: {listed}>"


# Works out a curve, with at least the wanted fields, or with all of them for None.
Derivation = Callable[[Collection[str] | None], Series]


class _LazyCurve:
    """An attribute that may be given as a `Derivation`, which is called when it is first read.

    All the curves of 5,000 paths take gigabytes, and most uses need a few fields or a few paths.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, case: "CaseResult", curve: Series | Derivation | None) -> None:
        vars(case)[self._name] = curve

    def __get__(self, case: "CaseResult | None", owner: type) -> Series | None:
        if case is None:
            return None  # the dataclass asks for its default
        if callable(curve := vars(case)[self._name]):
            curve = vars(case)[self._name] = curve(None)
        return curve


@dataclass(frozen=True, eq=False, repr=False)
class CaseResult(Mapping[str, Any]):
    """One particle or sample at one rate: a mapping with the fields of `show --json`.

    An estimate that does not exist is NaN. The attributes are None unless the run made them. A
    curve is a dict of arrays: "time", "gradient", and each estimate with its `_err`. Along a table
    that has positions, it has "x", "y" and "z" too.

    Attributes:
        distribution: The density of orientations, with its grid. With a protocol, at its end.
        startup: The curve from the start of the flow.
        blocks: The walkers' average over each time block, burn-in included, at its middle.
        running: The walkers' estimate from the end of the burn-in up to "time".
        trajectories: "time", and "axes"[realization, time, i], the lab components of nⁱ.
        transient: The curve along a protocol. For an oscillation, one settled cycle.
        components: A `CaseResult` for each particle that stands for a part of a sample, with
            its `share` of the volume and its `semi_axes` in metres.
        scattering: The pattern: "q", "azimuth", and "intensity"[q, azimuth] with its `_err`. Its
            method `at` gives the intensity at any pixels.
        map: On a mesh, arrays like a curve's with a row for each point: "x", "y" and "z" in the
            mesh's unit, and each estimate. The case itself then has no estimates.
    """

    fields: dict[str, Any]
    distribution: Distribution | None = None
    startup: _LazyCurve = _LazyCurve()
    blocks: Series | None = None
    running: Series | None = None
    trajectories: Series | None = None
    transient: _LazyCurve = _LazyCurve()
    components: "Sequence[CaseResult] | None" = None
    caveats: tuple[Caveat, ...] = ()  # the values behind the sentences of "warnings"
    scattering: "Pattern | None" = None
    map: _LazyCurve = _LazyCurve()
    _averager: Averager | None = None
    _by_realization: _LazyCurve = _LazyCurve()

    def __getitem__(self, name: str) -> Any:
        if name == "scattering" and self.scattering:
            return self.scattering
        if name not in self.fields:
            raise self._unknown(name, self.fields)
        return self.fields[name]

    def _unknown(self, name: str, known: Collection[str]) -> UnknownFieldError:
        """Make the error for a field that the case lacks."""
        if self._has("map"):
            advice = f"On a mesh the estimates are at points, as in case.map[{name!r}]."
            return UnknownFieldError(name, f"there is no field {name!r}. {advice}")
        return unknown_field(name, known)

    def __contains__(self, name: object) -> bool:
        return name in self.fields

    def get(self, name: str, default: Any = None) -> Any:
        """The field of that name, or `default` if there is none."""
        return self.fields.get(name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)

    def __repr__(self) -> str:
        estimates = ("eta_total", "order_parameter")
        if "eta_prime" in self:
            estimates = ("eta_prime", "eta_double_prime")
        facts = [
            f"{name} {text.cell(name, self[name], self.get(f'{name}_err', math.nan))}"
            for name in (*identity(self), "share", *estimates)
            if name in self
        ]
        facts.append(f"{len(self)} fields")
        if self["warnings"]:
            facts.append("with warnings")
        return f"<CaseResult: {', '.join(facts)}>"

    @property
    def _has_noise(self) -> bool:
        """Whether its errors are statistical."""
        return "method" in self and REPORTING[self["method"]].has_noise

    @property
    def _curve_name(self) -> str | None:
        """The name of the curve from the start of the flow, or of the map, if the case has one."""
        return next(filter(self._has, ("transient", "startup", "map")), None)

    def _has(self, curve: str) -> bool:
        """Whether it has the named curve, without working that out."""
        return vars(self)[curve] is not None

    def _row(self, wanted: Collection[str] | None = None) -> dict[str, Any]:
        """Return the wanted fields as one row of a table, with a column for each component."""
        row = flat_fields(only_fields(self.fields, wanted))
        if "warnings" in row:
            row["warnings"] = " | ".join(row["warnings"])
        row = {name: float(v) if isinstance(v, float) else v for name, v in row.items()}
        # With one NaN for all, equal rows compare equal.
        return {name: math.nan if v is None or v != v else v for name, v in row.items()}

    def value(self, name: str, default: Any = _REQUIRED) -> Any:
        """A field, or one of its components.

        Args:
            name: Such as "eta_total", "stress_xy" or "n3n3_xx_err".
            default: What to return if there is none, in place of raising KeyError.
        """
        fields = self.fields if name in self.fields else self._row([name])
        if name not in fields and default is _REQUIRED:
            raise self._unknown(name, self.fields | self._row())
        return fields.get(name, default)

    def orientations(self, degree: int = DEFAULT_DEGREE) -> WeightedAxes:
        """Weighted axes that stand for the distribution of orientations, for averages of your own.

        They are those of the steady state, or of the end of a protocol or of its cycle, and they
        reproduce the reported ⟨nn⟩ and hydrodynamic stress. Each stands also for the orientations
        with two axes reversed, so average only what does not depend on the signs of the axes. A
        sample's are weighted by volume, and each of its `components` has its own.

        Args:
            degree: The solver's nodes suit a polynomial of up to this degree in the axes. Raise it
                for a quantity with sharp features. The walkers' nodes are the cells of their grid.

        Returns:
            `axes` (n, 3, 3), where `axes[n, i]` is nⁱ⁺¹ in the lab, and `weights` that sum to 1.
        """
        if isinstance(degree, bool) or degree not in range(_MAX_DEGREE + 1):
            raise InputError(f"degree: give a whole number up to {_MAX_DEGREE}, not {degree!r}.")
        if "cell" in self:
            raise InputError("each layer of a slit has its own orientations. Run without 'cell'.")
        if self._averager is None:
            raise InputError(
                "this case has no distribution. Run it with distribution: true. If you did, its "
                "run is unfinished or its warnings say why."
            )
        # The stress is of the fourth degree.
        return self._averager.weighted_axes(max(int(degree), 4))

    def per_realization(self, field: str) -> Array:
        """Each walker's own time average of a field, after the burn-in that the result used.

        Only the first 2,000 walkers keep theirs. A field that is not linear in the moments, such
        as an angle, is worked out from each walker's mean moments.

        Args:
            field: Such as "eta", "n3n3" or "stress_xy".

        Returns:
            An array with the walkers along its first axis.
        """
        if (own := self._by_realization) is None:
            raise InputError(
                "this case has no averages of single walkers. They need method: walkers, a rate "
                "above 0, and a steady flow. For a protocol, record trajectories."
            )
        columns = flat_fields(own, rows=1)
        if field in own or field in columns:
            return (own if field in own else columns)[field].copy()
        if field in self or field in self._row():
            raise InputError(f"a single walker has no {field!r}. Each has: {', '.join(own)}.")
        raise unknown_field(field, own)

    def projected_angles(
        self, plane: str = "xy", axis: str | None = None, bins: int = 90
    ) -> tuple[Array, Array, Array]:
        """The distribution of the angle of an axis, as seen along the normal of a lab plane.

        Args:
            plane: "xy", "xz" or "yz". Angles run from the first direction towards the second.
            axis: "long", "middle" or "short". By default the case's `alignment_axis`.
            bins: How many equal bins cover half a turn.

        Returns:
            The centres of the bins in degrees, up to 90; the probability per degree; and its error.
        """
        if self.distribution is None:
            raise InputError("this case has no distribution. Run it with distribution: true.")
        if axis is None and " " in self["alignment_axis"]:
            raise InputError("this sample has both rods and disks. Give axis='long' or 'short'.")
        errors = [self[f"n{index}n{index}_err"] for index in (1, 2, 3)]
        return projected(self.distribution, axis or self["alignment_axis"], plane, bins, errors)


def identity(case: CaseResult) -> dict[str, Any]:
    """Return the fields that tell a case from the others of its run."""
    return {name: case[name] for name in _IDENTIFYING if name in case}


def curve_of(case: CaseResult, wanted: Collection[str] | None = None) -> Series | None:
    """Return a case's transient, start-up curve or map, with at least the wanted fields.

    Unlike the case's attributes, this does not keep a curve that it had to work out.
    """
    curve = vars(case)["transient"] or vars(case)["startup"] or vars(case)["map"]
    return curve(wanted) if callable(curve) else curve


_AXES = ("short", "middle", "long")
PLANES = ("xy", "xz", "yz")
_EITHER_WAY = (*PLANES, *(plane[::-1] for plane in PLANES))
_POINTS = 300_000  # spread evenly over the cells, and as many again by their probability
_BANDS = 12  # of equal height, along the normal of the plane
# Multiples of these, modulo 1, fill a cube evenly.
_STRIDES = np.array([2**0.5, (5**0.5 + 1) / 2, 3**0.5]) - 1


def _merged(distribution: Distribution, cells: tuple[int, int, int]) -> Distribution:
    """Coarsen a distribution by joining so many neighbouring cells along φ, cos θ and ψ."""
    masses, edges = distribution.density * distribution.grid.weights, []
    for along, each in enumerate(distribution.grid.edges):
        firsts = np.arange(0, len(each) - 1, cells[along])
        masses = np.add.reduceat(masses, firsts, axis=along)
        edges.append(np.append(each[firsts], each[-1]))
    return Distribution(grid := Grid(*edges), masses / grid.weights)


class _Cloud:
    """Weighted points that stand for a distribution, with the direction of one axis at each.

    Every cell has points, and a more probable cell has more of them.
    """

    def __init__(self, distribution: Distribution, axis: int) -> None:
        grid, density = distribution.grid, distribution.density
        counts = np.ceil(_POINTS * (1 / density.size + density * grid.weights)).astype(int).ravel()
        cells = np.repeat(np.arange(density.size), counts)
        self.weights, self.values = (grid.weights.ravel() / counts)[cells], density.ravel()[cells]
        angles = []
        for along, index in enumerate(np.unravel_index(cells, grid.shape)):
            centres = (grid.phi, grid.cos_theta, grid.psi)[along]
            offsets = _STRIDES[along] * np.arange(len(cells)) % 1 - 0.5
            offsets *= np.diff(grid.edges[along])[index]
            angles.append(centres[index] + offsets)
            if len(centres) > 1:
                # A slope within each cell keeps the cells from beating against the bins.
                self.values += offsets * np.gradient(density, centres, axis=along).ravel()[cells]
        phi, cos_theta, psi = angles
        axes = matrix_from_euler(phi, np.arccos(cos_theta.clip(-1, 1)), psi)
        self.directions = axes[:, axis].T.copy()

    def shares(self, plane: str, bins: int) -> Array:
        """Return the probability of each bin of the angle in a plane.

        The bins span half a turn, since an axis has no head.
        """
        letters = [*plane, *set("xyz") - set(plane)]
        first, second, height = (self.directions["xyz".index(letter)] for letter in letters)
        position = np.rint((np.arctan2(second, first) / np.pi - 0.5) * bins - 1).astype(np.intp)
        half_turns, index = np.divmod(position, bins)
        height = np.where(half_turns % 2, -height, height)
        band = np.minimum(((height + 1) * (_BANDS / 2)).astype(np.intp), _BANDS - 1)
        # Bins and bands cut the sphere into patches of equal area. Taking the mean density of the
        # points in each, and not their sum, removes most of the noise of where they fell.
        sums, sizes = (
            np.bincount(index * _BANDS + band, each, bins * _BANDS).reshape(bins, _BANDS)
            for each in (self.weights * self.values, self.weights)
        )
        mass = np.ma.divide(sums, sizes).mean(axis=1).filled(0).clip(0)
        return mass / mass.sum()

    def spreads(self) -> Array:
        """Return the standard deviation of each component of nn, with shape (3, 3)."""
        n, masses = self.directions, self.weights * self.values.clip(0)
        means, squares = ((each * masses) @ each.T / masses.sum() for each in (n, n * n))
        return np.sqrt(squares - means**2)


@lru_cache(maxsize=1)
def _clouds(distribution: Distribution, axis: int) -> tuple[_Cloud, _Cloud]:
    """Make one cloud from the cells as they are, and one from cells twice as wide."""
    if _AXES[axis] == "long":  # it does not depend on ψ
        distribution = _merged(distribution, (1, 1, distribution.grid.shape[2]))
    return _Cloud(distribution, axis), _Cloud(_merged(distribution, (2, 2, 2)), axis)


def projected(
    distribution: Distribution, axis: str, plane: str, bins: int, moment_errors: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """Find the distribution of an axis's angle in a lab plane.

    Returns the centres of the bins in degrees, the probability per degree, and its error.

    One part of the error is the change when the cells are made twice as wide: about 1 % for a
    smooth density, and several for a sharp peak seen end on. The other is the walkers' noise.
    `moment_errors`, those of ⟨nn⟩ for each axis, say how many independent samples there were,
    and a bin is given as few as the slowest moment has. That is an upper estimate: the scatter
    between seeds is typically a quarter of it.
    """
    if axis not in _AXES or plane not in _EITHER_WAY or bins not in range(2, 361):
        raise InputError(
            f"give an axis ({', '.join(_AXES)}), a plane (xy, xz, yz) and 2 to 360 bins, "
            f"not {axis!r}, {plane!r} and {bins!r}."
        )
    index, bins = _AXES.index(axis), int(bins)
    fine, coarse = _clouds(distribution, index)
    shares = fine.shares(plane, bins)
    # The two may cross in any one bin, so its neighbours count too.
    squares = (shares - coarse.shares(plane, bins)) ** 2
    of_cells = sum(np.roll(squares, shift) for shift in range(-2, 3)) / 5
    of_sampling = (moment_errors[index] / fine.spreads()).max() ** 2 * shares * (1 - shares)
    errors = np.sqrt(of_cells + of_sampling)
    return np.linspace(-90, 90, bins + 1)[1:], shares * bins / 180, errors * bins / 180
