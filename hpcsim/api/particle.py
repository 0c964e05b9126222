"""`Particle`, and the types of the arguments that stand for a card's keys in Python."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Protocol

from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.body import Body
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


class _Derived(float):
    """A ratio that follows from the sizes, and gives way if `dataclasses.replace` alters them."""


class _Unstated(str):
    """A default that the user did not choose."""


@dataclass(frozen=True, repr=False)
class Particle:
    """A particle of some `shape`, given by its sizes or by their ratios 1 : kappa : lam.

    `lam` and `kappa` may be lists or ranges, for several particles. A size is a string such as
    `"8 nm"`, a pint quantity or a distribution. Given sizes, `lam` and `kappa` are filled in; for a
    distribution they are those of the mean sizes.

    Examples:
        >>> Particle(shape="cylinder", length="400 nm", diameter="8 nm").lam
        50.0
        >>> measured = Particle(length={"table": [310, 420, 380], "unit": "nm"}, diameter="8 nm")

    Args:
        lam: Longest axis over the shortest, λ (1 to 100,000).
        kappa: Middle axis over the shortest, κ: 1 for a rod, `lambda` for a disk (1 to λ; default
            1).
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
            - `heights`: What the heights are: `share`, `density` or `cumulative` (default
                detected).
    """

    lam: Any = None
    kappa: Any = None
    semi_axes: Quantities | None = None
    length: Size | None = None
    diameter: Size | None = None
    width: Size | None = None
    thickness: Size | None = None
    shape: str = _Unstated(DEFAULT_SHAPE)

    def __post_init__(self) -> None:
        for name, value in self._given().items():
            object.__setattr__(self, name, _lasting(value))
        particles = self._read()
        if not self._sizes():
            return
        for name, ratio in zip(_RATIOS, particles.ratios[0], strict=True):
            given = getattr(self, name)
            agrees = isinstance(given, Real) and math.isclose(given, ratio, rel_tol=1e-11)
            if not (given is None or isinstance(given, _Derived) or agrees):
                raise InputError(
                    f"{name} cannot be mixed with sizes, which give {name} = {ratio:g}. "
                    "Give either ratios or sizes."
                )
            object.__setattr__(self, name, _Derived(ratio))

    def __repr__(self) -> str:
        always = {name: getattr(self, name) for name in (*_RATIOS, "semi_axes")}
        parts = [f"{name}={value!r}" for name, value in (always | self._given()).items()]
        return f"{type(self).__qualname__}({', '.join(parts)})"

    def _given(self) -> dict[str, Any]:
        """The arguments that have a value, by name."""
        found = {field.name: getattr(self, field.name) for field in fields(Particle)}
        unstated = type(None), _Unstated
        return {name: value for name, value in found.items() if not isinstance(value, unstated)}

    def _sizes(self) -> dict[str, Any]:
        """The arguments that are sizes, by name."""
        return {
            name: value for name, value in self._given().items() if name not in (*_RATIOS, "shape")
        }

    def _keys(self) -> dict[str, Any]:
        """The keys that `particle` would have on a card."""
        shape = {"shape": self.shape} if "shape" in self._given() else {}
        return shape | (self._sizes() or {"lambda": self.lam, "kappa": self.kappa})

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


def _lasting(value: Any) -> Any:
    """The value with generators as lists, since a Particle is read more than once."""
    from hpcsim.card import listed

    if type(value) is dict:
        return {key: _lasting(item) for key, item in value.items()}
    return listed(value) if isinstance(value, Iterator) else value
