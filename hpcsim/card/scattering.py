"""The keys under `scattering`, and the checks that the card's particles can have a pattern."""

from collections.abc import Iterator
from typing import Annotated, Any

from hpcsim.card import values
from hpcsim.card.particles import Particles
from hpcsim.card.section import Key, Section, sweep
from hpcsim.card.tree import Mistake
from hpcsim.model import units
from hpcsim.model.study import Lab, Scattering

_MOST_POINTS = 1_000_000
# Beyond these values of q times a size, one ring would take minutes. No instrument resolves them.
_MOST_Q_LENGTH = 1e5
_MOST_Q_SQUARED_AREA = 1e8

wavenumber = values.Quantity("wavenumber", "1/m", 0.0, 1e12, "'0.1 1/nm' or '0.01 1/angstrom'")


def degrees(value: Any) -> float:
    """Read an azimuth, and return it in degrees, which a bare number is in."""
    wanted = "an angle in degrees, such as 30"
    amount, unit = values.number_and_unit(value, wanted)
    size = units.factor(unit.lower() or "deg", "deg")
    if size is None:
        raise values.not_understood(value, wanted)
    values.within(size * float(amount), -360, 360, value, " deg")
    return size * float(amount) + 0.0


class ScatteringKeys(Section):
    """The keys under `scattering`."""

    home = "under 'scattering'"
    q: Annotated[
        Any,
        Key(
            sweep(wavenumber, wavenumber),
            "The size of the scattering vector on each ring, as `0.1 1/nm`: a list or a range",
            "Quantities",
            wavenumber.limits,
        ),
    ]
    azimuth: Annotated[
        Any,
        Key(
            sweep(degrees, degrees),
            "The angles round each ring, measured as `alignment_angle` is",
            "Numbers",
            "deg",
            "0 to 358 in steps of 2",
        ),
    ] = None
    contrast: Annotated[
        float | None,
        Key(
            values.contrast,
            "The particle's scattering length density less the solvent's, as "
            "`3.3e-6 1/angstrom^2`, for `suspension_intensity`",
            "Quantity",
            "1/m^2",
        ),
    ] = None


def read_scattering(value: Any) -> Scattering:
    keys = ScatteringKeys.read(value)
    q = keys.q.values()
    azimuth = keys.azimuth.values() if keys.azimuth else Scattering.azimuth
    if max(q) == 0:
        raise Mistake("at q = 0 alone there is no pattern. Add a larger value.", "q")
    if len(q) * len(azimuth) > _MOST_POINTS:
        raise Mistake(f"q and azimuth make more than {_MOST_POINTS:,} points. Use fewer.")
    return Scattering(tuple(q), tuple(azimuth), keys.contrast)


def check_scattering(scattering: Scattering, particles: Particles) -> None:
    """Refuse particles that have no form factor, or are far too large for the highest q."""
    kinds = [(particles.shape, particles.semi_axes)]
    if particles.sample:
        kinds = [(each.shape, each.mean_semi_axes) for each in particles.sample.populations]
    for shape, semi_axes in kinds:
        if not isinstance(shape, str):
            raise Mistake(
                "a particle given by its coefficients has no form factor. Give a shape with its "
                "sizes, or average a form factor of your own over case.orientations().",
                "scattering",
            )
        if semi_axes is None:
            raise Mistake(
                "a pattern needs the particle's sizes, such as length and diameter, and not only "
                "their ratios.",
                "scattering",
            )
        thickness, width, length = (2 * max(scattering.q) * each for each in semi_axes)
        is_round = shape != "cuboid" and width in (thickness, length)
        if length > _MOST_Q_LENGTH or (not is_round and length * width > _MOST_Q_SQUARED_AREA):
            raise Mistake(
                f"q times the particle's length is {length:.3g}, which is too much to resolve. "
                "Check the units, or lower the highest q.",
                "scattering",
                "q",
            )


def on_the_scattering(
    scattering: Scattering | None, particles: Particles, lab: Lab
) -> Iterator[str]:
    """Notes on contrasts that have no effect, and on the azimuths' unit."""
    populations = particles.sample.populations if particles.sample else ()
    own = [each.material.contrast is not None for each in populations]
    if scattering is None:
        if any(own):
            yield "contrast has no effect without the key scattering."
        return
    if scattering.contrast is None and any(own) and not all(own):
        yield f"There is no suspension_intensity without mixture.{own.index(False)}.contrast."
    elif (scattering.contrast is not None or any(own)) and lab.volume_fraction is None:
        yield "There is no suspension_intensity without a volume_fraction or a concentration."
    if any(own):
        yield "Only suspension_intensity weighs each kind by its contrast, and intensity does not."
    if 0 < max(map(abs, scattering.azimuth)) < 6.3:
        yield "scattering.azimuth is in degrees."
