"""What aligned particles do to light: the retardance, and what passes between crossed polarisers.

A sample of thickness d has the retardance Δn d, which delays one polarisation against the other by
the phase δ = 2π Δn d / wavelength. With χ the extinction angle, and the first polariser at α,

    transmission = sin²2(χ − α) sin²(δ/2),    or sin²(δ/2) between circular polarisers.

Here a retardance is the complex number Δn d exp(2iχ). Thin layers add as these numbers do, and so
do layers of any thickness that share their axes. Other layers need the product of their Jones
matrices, which `jones_mismatch` compares with the sum.
"""

import math

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.study import Optics

_GREEN = 550e-9  # m; the wavelength by which a retardance is judged if the card gives none
_NOTICEABLE = 0.05  # of `jones_mismatch`

TOO_RETARDING = Caveat(
    "too retarding for a mean",
    "The retardance is too large for a mean along the beam{where}: the phase reaches {phase:.2g} "
    "rad at {wavelength:.4g} nm while the axes turn, so the light's amplitude is up to "
    "{percent:.0f} % off. Distrust transmission, retardance and extinction_angle there. Lower the "
    "concentration or the depth.",
)


def transmission(optics: Optics, retardance: Array) -> Array:
    """Return the share of the light that passes the second polariser, for complex retardances."""
    assert optics.wavelength and optics.polariser is not None
    half_phase = math.pi / optics.wavelength * retardance
    crossed = abs(half_phase)
    if not isinstance(optics.polariser, str):
        crossed = (half_phase * np.exp(-2j * math.radians(optics.polariser))).imag
    if optics.is_weak:
        return crossed**2
    # Written with sin(x)/x, it needs no angle where nothing is aligned.
    return (crossed * np.sinc(abs(half_phase) / math.pi)) ** 2


def transmission_error(
    optics: Optics, retardance: Array, deviations: Array, bias: Array | None
) -> Array:
    """Estimate the error of `transmission`, from the retardance's deviations and bias.

    The real and imaginary parts of `bias` bound those of the retardance. The error includes the
    second order, which is all there is where the light is extinguished.
    """
    value = transmission(optics, retardance)
    up, down = (transmission(optics, retardance + sign * deviations) - value for sign in (1, -1))
    error = np.sqrt(((up - down) ** 2).sum(axis=0) + (up + down).sum(axis=0) ** 2) / 2
    if bias is not None:
        corners = np.array([bias, -bias, bias.conj(), -bias.conj()])
        shifts = abs(transmission(optics, retardance + corners) - value)
        error = np.maximum(error, shifts.max(axis=0))
    return error + 0 * value


def _jones(half_phase: Array) -> Array:
    """Return the Jones matrices (..., 2, 2) of retarders, given ½ δ exp(2iχ)."""
    size = abs(half_phase)
    sine = half_phase * np.sinc(size / math.pi)
    entries = [
        np.cos(size) + 1j * sine.real,
        1j * sine.imag,
        1j * sine.imag,
        np.cos(size) - 1j * sine.real,
    ]
    return np.stack(entries, axis=-1).reshape(*size.shape, 2, 2)


def _half_phases(optics: Optics, retardance: Array, extinction_angle: Array) -> Array:
    """Return ½ δ exp(2iχ) of each layer, which is 0 where the layer has no angle or no value."""
    turned = retardance * np.exp(2j * np.radians(extinction_angle))
    return math.pi / (optics.wavelength or _GREEN) * np.nan_to_num(turned)


def jones_mismatch(optics: Optics, retardance: Array, extinction_angle: Array) -> Array:
    """Measure how far light through a beam's layers is from light through their mean.

    The arrays are (..., layer), in the order in which the light meets the layers, with each one's
    own retardance in metres and angle in degrees. The result is the change in the light's
    amplitude, as a share of the most that the layers could turn out of its polarisation.
    """
    layers = _half_phases(optics, retardance, extinction_angle)
    product = np.eye(2)
    for layer in np.moveaxis(layers, -1, 0):
        product = _jones(layer) @ product
    change = np.linalg.norm((product - _jones(layers.sum(axis=-1)))[..., 0], axis=-1)
    return change / np.clip(abs(layers).sum(axis=-1), 1e-6, 1)


def too_retarding(optics: Optics, retardance: Array, extinction_angle: Array) -> list[Caveat]:
    """Warn if a mean does not hold along some beams. The arguments are as for `jones_mismatch`."""
    mismatch = jones_mismatch(optics, retardance, extinction_angle)
    if not (failing := mismatch > _NOTICEABLE).any():
        return []
    phases = 2 * abs(_half_phases(optics, retardance, extinction_angle)).sum(axis=-1)
    return [
        TOO_RETARDING(
            where=f" at {failing.sum():,} of {failing.size:,} points" if failing.size > 1 else "",
            phase=phases[failing].max(),
            wavelength=1e9 * (optics.wavelength or _GREEN),
            percent=100 * mismatch.max(),
        )
    ]
