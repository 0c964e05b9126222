"""Turns a drift across Jeffery orbits into the error that it causes in η at weak noise."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import SHEAR
from hpcsim.model.jeffery import matrix_from_quaternion, quaternion_from_euler, stresslet


class Orbits:
    """A spheroid's Jeffery orbits in shear, and how η responds to a drift across them.

    `levels` are the logarithms of the orbit constants C. `quaternions` has shape (orbit, point,
    4), with each orbit's points equally spaced in time.
    """

    def __init__(self, body: Body) -> None:
        self.body = body
        is_rod = body.symmetry_axis == 2
        self._ratio = ratio = body.aspect_ratio if is_rod else 1 / body.aspect_ratio
        self._axis = 2 if is_rod else 0
        self.levels = np.linspace(min(0, -np.log(ratio)) - 4, max(0, -np.log(ratio)) + 4, 40)
        points = int(max(32, 6 * body.aspect_ratio))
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
        eta = stresslet(body, SHEAR, matrix_from_quaternion(self.quaternions))[..., 0, 1].mean(1)
        self._response = -np.cumsum(density * (eta / (density @ eta) - 1))

    def log_constant(self, quaternions: Array) -> Array:
        """The logarithm of the constant C of the orbit through each orientation."""
        x, y, z = np.moveaxis(matrix_from_quaternion(quaternions)[..., self._axis, :], -1, 0)
        return np.log(((x / self._ratio) ** 2 + y * y) / z**2) / 2

    def bias(self, drift: Array, peclet: float) -> float:
        """The relative change of η when ln C changes at the rate `drift` on each of the orbits."""
        tilt = drift / (self.body.diffusivity(peclet)[1] * self._spread)
        return float(tilt @ self._response * (self.levels[1] - self.levels[0]))
