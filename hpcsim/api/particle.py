"""`Particle`, and the types of the arguments that stand for a card's keys in Python."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.errors import InputError
from hpcsim.model import Array, jeffery
from hpcsim.model.body import Body, Coefficients
from hpcsim.model.flow import Flow
from hpcsim.model.shapes import DEFAULT_SHAPE, body_of

if TYPE_CHECKING:
    from hpcsim.card.particles import Particles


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


_RATIOS = ("lam", "kappa")
_OF_THE_BODY = ("shape", "coefficients", "volume")


class _Derived(float):
    """A ratio that follows from the sizes, and gives way if `dataclasses.replace` alters them."""


class _Unstated(str):
    """A default that the user did not choose."""


class _DerivedCoefficients(dict[str, list[float]]):
    """Coefficients that follow from a shape. They give way to one, as in `dataclasses.replace`."""


class _CoefficientsField:
    """The field `coefficients` of a `Particle`, which reads as those of its body, given or not."""

    def __get__(self, particle: Particle | None, owner: type | None = None) -> Any:
        if particle is None:
            return None  # the default of the argument
        return particle._coefficients()

    def __set__(self, particle: Particle, value: Keys | None) -> None:
        vars(particle)["coefficients"] = value


@dataclass(frozen=True, repr=False)
class Particle:
    """A particle of some `shape`, given by its sizes or by their ratios 1 : kappa : lam.

    `lam` and `kappa` may be lists or ranges, for several particles. A size is a string such as
    `"8 nm"`, a pint quantity or a distribution. Given sizes, `lam` and `kappa` are filled in; for a
    distribution they are those of the mean sizes.

    Any other body with three mirror planes is given by its `coefficients`. The attribute of that
    name has them for every particle, as a dict of lists, or is None if it stands for several.

    Examples:
        >>> Particle(shape="cylinder", length="400 nm", diameter="8 nm").lam
        50.0
        >>> same = Particle(coefficients=Particle(10, 2).coefficients, volume="2e4 nm^3")
        >>> measured = Particle(length={"table": [310, 420, 380], "unit": "nm"}, diameter="8 nm")

    Args:
        lam: Longest axis over the shortest, λ (1 to 100,000).
        kappa: Middle axis over the shortest, κ: 1 for a rod, `lambda` for a disk (1 to λ; default
            1).
        coefficients: In place of a shape and its sizes: the Stokes coefficients about n¹, n² and
            n³.

            - `resistance`: K₁, K₂, K₃: the torque per angular velocity, over μV; 6 for a sphere
                (positive; required).
            - `bretherton`: B₁, B₂, B₃ in ω₁ = Ω₁ + B₁E₂₃ and so on; a rod along n³ has `[-B, B, 0]`
                (−100 to 100; required).
            - `shear_stresslet`: t₁, t₂, t₃ in S₂₃ = t₁E₂₃ and so on, free of torque; 5 for a sphere
                (positive; required).
            - `normal_stresslet`: c₁, c₂, c₃ in S₁₁ = 3c₁E₁₁ − Σ cₘEₘₘ and so on; 5/3 for a sphere
                (required).
            - `depolarisation`: L₁, L₂, L₃, which add up to 1; only for `optics`.
        volume: The volume V that the `coefficients` refer to, for lab units and mixtures (1e-33 to
            1 m^3).
        shape: `ellipsoid`, `cylinder`, `spherocylinder`, `cuboid` (default `ellipsoid`).
        semi_axes: Three half-lengths, in any order (1e-11 to 1 m).
        length: Full length: with `diameter`, or `width` and `thickness` (1e-11 to 1 m).
        diameter: Diameter of a rod, with `length`, or of a disk, with `thickness` (1e-11 to 1 m).
        width: Full width of a triaxial particle (1e-11 to 1 m).
        thickness: Full thickness of a disk or a triaxial particle (1e-11 to 1 m).
            Any of the last four may be a dict with these keys:

            - `lognormal`: A log-normal size distribution.
            - `lognormal.mean`: The arithmetic mean of the size.
            - `lognormal.std`: Its standard deviation, up to 3 means: `140 nm` or `35%`.
            - `lognormal.median`: A log-normal's median. With `sigma`, it replaces `mean` and `std`.
            - `lognormal.sigma`: The standard deviation of ln(size), up to 1.517.
            - `lognormal.by`: Whether these sizes are by `number` or by `volume`; the same as `by`
                below.
            - `schulz`: A Schulz (gamma) size distribution, with `mean` and `std`.
            - `by`: What is counted: `number` or `volume` of particles (default `number`, or as a
                table's header says).
            - `table`: A data file, relative to the card; in Python, arrays.
            - `block`: Which table or sheet to read: a number or name, a list, or `all`.
            - `where`: Rows to keep: a header with a value, a list, or `min` and `max`.
            - `decimal`: The decimal mark: `point` or `comma` (default detected).
            - `encoding`: The text's encoding, such as `cp1252` (default detected).
            - `column`: The header of the sizes (default detected).
            - `unit`: The unit of the sizes (default from the file).
            - `weights`: The header of a histogram's heights, or `none` (default detected).
            - `heights`: What the heights are: `share`, `density`, `logarithmic` or `cumulative`
                (default detected).
            - `edge`: Where a histogram's sizes lie in their bins: `lower`, `middle` or `upper`
                (default detected).
    """

    lam: Any = None
    kappa: Any = None
    semi_axes: Quantities | None = None
    length: Size | None = None
    diameter: Size | None = None
    width: Size | None = None
    thickness: Size | None = None
    shape: str = _Unstated(DEFAULT_SHAPE)
    coefficients: Any = _CoefficientsField()
    volume: Quantity | None = None

    def __post_init__(self) -> None:
        given = self._given()
        has_shape = bool(given.keys() - {"coefficients", "volume"})
        if has_shape and isinstance(given.get("coefficients"), _DerivedCoefficients):
            object.__setattr__(self, "coefficients", None)
        for name, value in self._given().items():
            object.__setattr__(self, name, _lasting(value))
        particles = self._read()
        if isinstance(particles.shape, Coefficients):
            # Kept as they were read, so that later changes to the user's lists do no harm.
            object.__setattr__(self, "coefficients", _as_lists(particles.shape))
            object.__setattr__(self, "shape", _Unstated(particles.shape))
            return
        if isinstance(self.shape, _Unstated):
            object.__setattr__(self, "shape", _Unstated(DEFAULT_SHAPE))
        if not self._sizes():
            return
        for name, ratio in zip(_RATIOS, particles.ratios[0], strict=True):
            typed = getattr(self, name)
            agrees = isinstance(typed, Real) and math.isclose(typed, ratio, rel_tol=1e-11)
            if not (typed is None or isinstance(typed, _Derived) or agrees):
                raise InputError(
                    f"{name} cannot be mixed with sizes, which give {name} = {ratio:g}. "
                    "Give either ratios or sizes."
                )
            object.__setattr__(self, name, _Derived(ratio))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Particle):
            return NotImplemented
        return self._arguments() == other._arguments()

    def __hash__(self) -> int:
        return hash(tuple((self._arguments() | {"coefficients": None}).values()))

    def __repr__(self) -> str:
        always = {name: getattr(self, name) for name in (*_RATIOS, "semi_axes")}
        if "coefficients" in self._given():
            always = {}
        parts = [f"{name}={value!r}" for name, value in (always | self._given()).items()]
        return f"{type(self).__qualname__}({', '.join(parts)})"

    def _arguments(self) -> dict[str, Any]:
        """All arguments by name, with `coefficients` only if they were given."""
        return {field.name: vars(self)[field.name] for field in fields(Particle)}

    def _given(self) -> dict[str, Any]:
        """The arguments that have a value, by name."""
        found = self._arguments()
        unstated = type(None), _Unstated
        return {name: value for name, value in found.items() if not isinstance(value, unstated)}

    def _sizes(self) -> dict[str, Any]:
        """The arguments that are sizes, by name."""
        others = (*_RATIOS, *_OF_THE_BODY)
        return {name: value for name, value in self._given().items() if name not in others}

    def _keys(self) -> dict[str, Any]:
        """The keys that `particle` would have on a card."""
        body = {name: value for name, value in self._given().items() if name in _OF_THE_BODY}
        return body | (self._sizes() or {"lambda": self.lam, "kappa": self.kappa})

    def _read(self) -> Particles:
        """Validate the arguments as a card's `particle`, and return what they describe."""
        from hpcsim.card import Document

        return Document.from_mapping({"particle": self._keys()}).particles()

    def _body(self) -> Body:
        """The coefficients of the one shape that this describes."""
        particles = self._read()
        if particles.sample or len(set(particles.ratios)) > 1:
            raise InputError("this Particle describes several shapes. Make one for each.")
        return body_of(particles.shape, *particles.ratios[0])

    def _coefficients(self) -> dict[str, list[float]] | None:
        """The keys that `particle.coefficients` has on a card, or None for several shapes."""
        particles = self._read()
        if particles.sample or len(set(particles.ratios)) > 1:
            return None
        if isinstance(particles.shape, Coefficients):
            return _as_lists(particles.shape)
        return _DerivedCoefficients(_as_lists(self._body()))

    @property
    def resistance(self) -> Array:
        """The rotational resistances K₁, K₂, K₃ about the short, middle and long axis.

        A diffusivity is γ̇/(Pe K_i).
        """
        return self._body().resistance

    @property
    def zero_shear_viscosity(self) -> float:
        """The total intrinsic viscosity as Pe → 0, in closed form."""
        return self._body().zero_shear_viscosity

    def stresslet(self, axes: ArrayLike, gradient: ArrayLike) -> Array:
        """Compute the hydrodynamic stresslet at each orientation, as lab tensors (n, 3, 3).

        It is in units of μV times those of the gradient, and is 5E for a sphere. In simple shear
        of unit rate, the mean of its xy component is `eta`. The Brownian stress is not in it.

        Args:
            axes: Orientations (n, 3, 3), where `axes[n, i]` is the unit vector nⁱ⁺¹ in the lab.
                Any other leading dimensions are kept too.
            gradient: The matrix ∂u_i/∂r_j, such as a result's `gradient`.
        """
        return jeffery.stresslet(self._body(), _flow(gradient), _orientations(axes))

    def angular_velocity(self, axes: ArrayLike, gradient: ArrayLike) -> Array:
        """Compute Jeffery's angular velocity at each orientation, as lab vectors (n, 3).

        It is in the units of the gradient, and has no Brownian part.

        Args:
            axes: Orientations (n, 3, 3), as for `stresslet`.
            gradient: The matrix ∂u_i/∂r_j, such as a result's `gradient`.
        """
        orientations = _orientations(axes)
        along_axes = jeffery.angular_velocity(self._body(), _flow(gradient), orientations)
        return np.einsum("...i,...ij->...j", along_axes, orientations)


def _as_lists(body: Body | Coefficients) -> dict[str, list[float]]:
    """Return a body's coefficients by the names of their keys, without those that it lacks."""
    found = {field.name: getattr(body, field.name) for field in fields(Coefficients)}
    return {name: list(map(float, values)) for name, values in found.items() if values is not None}


def _real_array(given: ArrayLike) -> Array:
    """Convert the user's numbers to an array, or to NaN if they are not an array of numbers."""
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        return np.array(math.nan)


def _orientations(axes: ArrayLike) -> Array:
    """Check that the axes are orthonormal, and return them as right-handed sets.

    Reversing an axis leaves a particle with three mirror planes as it was.
    """
    found = _real_array(axes)
    if found.shape[-2:] != (3, 3):
        raise InputError("axes: give an array (n, 3, 3), with a row for each of the three axes.")
    if not (abs(found @ found.swapaxes(-1, -2) - np.eye(3)) < 1e-3).all():
        raise InputError("axes: the rows of each orientation must be perpendicular unit vectors.")
    return found * np.sign(np.linalg.det(found))[..., None, None]


def _flow(gradient: ArrayLike) -> Flow:
    """Check that a gradient is that of an incompressible flow, and return the flow."""
    found = _real_array(gradient)
    if found.shape != (3, 3) or not np.isfinite(found).all():
        raise InputError("gradient: give one 3 × 3 matrix of ∂u_i/∂r_j, such as result.gradient.")
    if abs(found.trace()) > 1e-6 * abs(found).max():
        raise InputError(
            f"gradient: its trace is {found.trace():g}, but the fluid is incompressible. "
            "Subtract a third of that from the diagonal."
        )
    return Flow.from_gradient(found)


def _lasting(value: Any) -> Any:
    """The value with generators as lists, since a Particle is read more than once."""
    from hpcsim.card import listed

    if type(value) is dict:
        return {key: _lasting(item) for key, item in value.items()}
    return listed(value) if isinstance(value, Iterator) else value
