"""A detector's pattern against sasmodels' cylinder with a spread of orientations.

sasmodels has no flow, so it gets Gaussian spreads in two angles, which give about the same order.
The two patterns then differ, and each is held to its own converged one: to 10⁻³ of each ring's
peak. sasmodels gets the fewest orientations that reach this. Our time includes reading the card
and solving for the distribution.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from sasmodels.core import load_model
from sasmodels.direct_model import call_kernel

import hpcsim
from benchmarks.timing import race
from hpcsim.model import Array
from tools.markdown import header, row

_PIXELS, _ACCURACY = 128, 1e-3
_DIAMETER = 10  # nm
# The length in nm, the highest q in 1/nm, and γ̇/D.
_CASES = ((200, 0.1, 100), (200, 0.3, 100), (500, 0.3, 1000))
_COUNTS = (10, 14, 20, 24, 28, 34, 40, 48, 56, 68, 80, 96, 112)  # of orientations along each angle
_AZIMUTHS = list(range(0, 180, 10))
_CHECKED = slice(None, None, 13)  # the pixels at which sasmodels' accuracy is found


def _error(found: Array, exact: Array, q: Array) -> float:
    """Return the largest difference of two patterns, over the peak of its ring."""
    ring = (q / q.max() * 24).astype(int)
    peaks = np.zeros(ring.max() + 1)
    np.maximum.at(peaks, ring, exact)
    return float((abs(found - exact) / peaks[ring]).max())


def _ours(length: float, q: list[float], strength: float, azimuth: Any = 0, **keys: Any) -> Any:
    particle = {"shape": "cylinder", "length": f"{length} nm", "diameter": f"{_DIAMETER} nm"}
    scattering = {"q": [f"{each} 1/nm" for each in q], "azimuth": azimuth}
    result = hpcsim.solve(
        particle, shear_over_diffusion=strength, view="gradient", scattering=scattering, **keys
    )
    return result.cases[0]


def _theirs(length: float, spread: float, qx: Array, qy: Array) -> Callable[[int], Array]:
    """Make sasmodels' pattern as a function of the number of orientations along each angle."""
    kernel = load_model("cylinder").make_kernel([qx / 1e10, qy / 1e10])
    keys = {"length": 10 * length, "radius": 5 * _DIAMETER, "background": 0, "theta": 90, "phi": 0}
    # Its usual cut at three standard deviations would converge far more slowly.
    keys |= {"theta_pd": spread, "phi_pd": spread, "theta_pd_nsigma": 4, "phi_pd_nsigma": 4}
    return lambda count: call_kernel(kernel, keys | {"theta_pd_n": count, "phi_pd_n": count})


def _compare(length: float, highest: float, strength: float) -> None:
    centres = np.linspace(-1e9 * highest, 1e9 * highest, _PIXELS)
    qx, qy = (each.ravel() for each in np.meshgrid(centres, centres))
    q, case = np.hypot(qx, qy), _ours(length, [highest], strength)
    # Ours is held to rings that are not interpolated, from a tighter solution.
    radii = np.linspace(0.01, 1.4, 60) * highest
    rings = _ours(
        length, radii.tolist(), strength, _AZIMUTHS, solver={"tolerance": 1e-9}
    ).scattering
    points = np.outer(rings["q"], np.exp(1j * np.radians(_AZIMUTHS)))
    misses = abs(case.scattering.at(points.real, points.imag)[0] - rings["intensity"])
    our_error = (misses / rings["intensity"].max(axis=1, keepdims=True)).max()

    # For a narrow spread σ in each of two angles, the order parameter is 1 − 3σ².
    spread = math.degrees(math.sqrt((1 - case["order_parameter"]) / 3))
    some = _theirs(length, spread, qx[_CHECKED], qy[_CHECKED])
    converged = some(2 * _COUNTS[-1])
    for count in _COUNTS:
        if (their_error := _error(some(count), converged, q[_CHECKED])) < _ACCURACY:
            break
    whole = _theirs(length, spread, qx, qy)
    contestants = {
        "hpcsim": lambda: _ours(length, [highest], strength).scattering.at(qx, qy)[0].size,
        "sasmodels": lambda: whole(count).size,
    }
    ours, theirs = (each * q.size / 1e6 for each in race(dict(contestants), 5).values())
    row(
        f"{length} nm",
        f"{length * highest:g}",
        strength,
        f"{ours:.0f} ms, {our_error:.0e}",
        f"{theirs:.0f} ms, {their_error:.0e}",
        f"{count} × {count}",
        f"{theirs / ours:.0f}",
    )


def main() -> None:
    header("Length", "qL", "γ̇/D", "hpcsim, error", "sasmodels, error", "Orientations", "Ratio")
    for case in _CASES:
        _compare(*case)
