"""Step and rounding error of spheroids at weak noise, without sampling noise.

There the error is a slow drift across Jeffery orbits, which sampling would take hours to resolve.
It is measured by running the kernel without noise, and turned into an error in η by the linear
response of the orbit-averaged diffusion equation.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from benchmarks.timing import header, row
from hpcsim.card import study_from_mapping
from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import SHEAR
from hpcsim.physics.jeffery import stresslet
from hpcsim.physics.orientation import matrix_from_quaternion, quaternion_from_euler
from hpcsim.walkers.kernel import native
from hpcsim.walkers.kernel.cache import machine_code
from hpcsim.walkers.kernel.coefficients import coefficients
from hpcsim.walkers.kernel.processor import host
from hpcsim.walkers.kernel.tile import MAX_TRACE, Tile
from hpcsim.walkers.plan import make_plans
from hpcsim.walkers.state import Walkers


class Orbits:
    """A spheroid's Jeffery orbits at `levels` of ln C, with points equally spaced in time."""

    def __init__(self, shape: Ellipsoid) -> None:
        self.shape = shape
        is_rod = shape.kappa == 1
        self._ratio = ratio = shape.lam if is_rod else 1 / shape.lam
        self._axis = 2 if is_rod else 0
        self.levels = np.linspace(min(0, -np.log(ratio)) - 4, max(0, -np.log(ratio)) + 4, 40)
        points = int(max(32, 6 * shape.lam))
        phase, constant = (np.arange(points) + 0.5) * np.pi / points, np.exp(self.levels)[:, None]
        x, y = constant * ratio * np.sin(phase), constant * np.cos(phase)
        z = 1 / np.sqrt(1 + x * x + y * y)
        x, y = x * z, y * z
        self.quaternions = quaternion_from_euler(np.arctan2(x, -y), np.arccos(z), 0)
        if not is_rod:  # a quarter turn about n² puts n¹ where n³ was
            w, a, b, c = np.moveaxis(self.quaternions, -1, 0)
            self.quaternions = np.stack([w + b, a + c, b - w, c - a], axis=-1) / np.sqrt(2)

        # Diffusivity and drift of ln C under rotational diffusion, averaged along each orbit.
        radius2 = (x / ratio) ** 2 + y * y
        in_plane = ((x / ratio**2) ** 2 + y * y) / radius2**2
        self._spread = (in_plane + 1 / z**2).mean(axis=1)
        pull = ((1 + ratio**-2) / radius2 - 2 * in_plane + 1 / z**2).mean(axis=1)
        density = np.exp(cumulative_trapezoid(pull / self._spread, self.levels, initial=0))
        density /= self._spread * (density / self._spread).sum()
        eta = stresslet(shape, SHEAR, matrix_from_quaternion(self.quaternions))[..., 0, 1].mean(1)
        self._response = -np.cumsum(density * (eta / (density @ eta) - 1))

    def log_constant(self, quaternions: Array) -> Array:
        x, y, z = np.moveaxis(matrix_from_quaternion(quaternions)[..., self._axis, :], -1, 0)
        return np.log(((x / self._ratio) ** 2 + y * y) / z**2) / 2

    def bias(self, drift: Array, peclet: float) -> float:
        """The relative change of η when ln C drifts at these rates."""
        tilt = drift / (self.shape.diffusivity(peclet)[1] * self._spread)
        return float(tilt @ self._response * (self.levels[1] - self.levels[0]))


def default_bias(shape: Ellipsoid, peclet: float) -> float:
    """The error in η with the default step and precision."""
    study = study_from_mapping(
        {"particle": {"lambda": shape.lam, "kappa": shape.kappa}, "peclet": peclet}
    )
    (plan,), orbits = make_plans(study), Orbits(shape)
    variant = plan.variant(study)
    tile = Tile(variant, native.load(machine_code(variant, host())))
    lanes = np.arange(tile.width)
    table = np.tile(coefficients(shape, SHEAR, np.inf, plan.dt, study.scheme), (tile.width, 1))
    # The window hides the bounded wobble about each orbit.
    window, steps = np.hanning(MAX_TRACE) / np.hanning(MAX_TRACE).sum(), 7
    drift = []
    for points in orbits.quaternions:
        walkers = Walkers.blank(tile.width)
        walkers.orientation[:] = points[lanes * len(points) // tile.width]
        levels = []
        for _ in range(4):
            trace = tile.advance(walkers, lanes, table, 0 * lanes, steps, MAX_TRACE, tracing=True)
            levels.append(window @ orbits.log_constant(np.moveaxis(trace, 1, 2).astype(float)))
        drift.append((levels[-1] - levels[0]).mean() / (3 * MAX_TRACE * steps * plan.dt))
    return orbits.bias(np.array(drift), peclet)


def main() -> None:
    peclets = (1e3, 3e3, 1e4, 1e5)
    header("Spheroid", *(f"Pe = {peclet:g}" for peclet in peclets))
    for lam in (1.5, 2, 3, 5, 10, 30, 100):
        for name, kappa in (("rod", 1), ("disk", lam)):
            biases = [default_bias(Ellipsoid(lam, kappa), peclet) for peclet in peclets]
            row(f"{name}, λ = {lam:g}", *(f"{100 * bias:+.3f} %" for bias in biases))
