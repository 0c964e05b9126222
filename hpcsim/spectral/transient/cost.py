"""The degree, the time and the memory that a transient will take, told without solving for it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.spectral.frames import BodyFrame, LabFrame
from hpcsim.study import Case

_LEAST_DEGREE = 6


def degree_at(level: int) -> int:
    """6, 8, … 16, and from there a fifth more at each level."""
    return _LEAST_DEGREE + 2 * level if level < 6 else 2 * round(8 * 1.2 ** (level - 5))


def level_for(degree: float) -> int:
    return next(level for level in range(200) if degree_at(level) >= degree)


@dataclass(frozen=True)
class Size:
    """What the parts of the work take at one degree."""

    shape: Ellipsoid
    lab: LabFrame
    degree: int

    @cached_property
    def _body(self) -> BodyFrame:
        return BodyFrame(self.shape)

    @cached_property
    def unknowns(self) -> float:
        has, body = self.lab.symmetry, self._body
        degrees = np.arange(0, self.degree + 1, 1 + body.is_spheroid)
        lab = 1 if has.any_turn_z else (2 * degrees + 1) / 2 ** (has.half_turn_y + has.half_turn_z)
        orders = np.minimum(degrees, body.max_order(self.degree))
        return float(np.sum(lab * (1 if body.is_spheroid else (2 * orders + 1) / 4) + 0 * degrees))

    @cached_property
    def entries(self) -> float:
        per_unit = 5 if self._body.is_spheroid else 22
        return self.unknowns * per_unit * max(len(self.lab.present) - 0.7, 1)

    @property
    def bytes(self) -> float:
        return 250 * self.entries + 2000 * self.unknowns

    @property
    def _dimensions(self) -> int:
        return 3 - self.lab.symmetry.any_turn_z - self._body.is_spheroid

    @property
    def factor_bytes(self) -> float:
        return self.bytes + 20 * self._fill

    @property
    def _fill(self) -> float:
        return self.entries * max(self.unknowns / 10, 1) ** (0, 0.25, 0.4)[self._dimensions - 1]

    @property
    def factor_seconds(self) -> float:
        return 5e-4 + 1e-7 * self._fill + 3e-10 * self._fill**2 / self.unknowns

    @property
    def krylov_seconds(self) -> float:
        return 5e-3 + self.factor_seconds + 60 * 3e-9 * self._fill

    def step_seconds(self, order: int) -> float:
        return 4e-5 + 2e-5 * order + order * (order + 1) / 2 * 1.2e-9 * self.entries

    def stepping_seconds(self, strain: float, stops: int) -> float:
        return (stops + strain * (2 + self.degree / 6)) * self.step_seconds(6)

    def prefers_exponential(self, strain: float, stops: int, max_memory: float) -> bool:
        """Whether a constant flow is quicker by a factorisation than by steps."""
        is_quicker = self.krylov_seconds < self.stepping_seconds(strain, stops)
        return is_quicker and self.factor_bytes <= max_memory


def slowest_decay(case: Case) -> float:
    """About the slowest rate at which diffusion undoes an alignment."""
    return 6 / (case.peclet * float(case.shape.resistance.max()))


def expected_degrees(
    case: Case, gradients: Array, duration: Array | float, tolerance: float
) -> Array:
    """Roughly those that resolve the density after gradients (..., 3, 3) have acted so long."""
    strain = (gradients + gradients.swapaxes(-1, -2)) / 2
    rate = math.sqrt(2) * np.linalg.norm(strain, axis=(-2, -1)) * abs(case.shape.coupling).max()
    strength = 6 * rate / slowest_decay(case)
    total = np.minimum(rate * np.minimum(duration, 1e100), strength)
    squares = np.einsum("...ij,...ji", gradients, gradients)
    is_stretching = squares > 0.1 * (strain**2).sum(axis=(-2, -1))
    stretching = np.minimum(0.6 * np.sqrt(strength), np.exp(np.minimum(total, 30)))
    shearing = np.minimum(np.minimum(np.cbrt(strength), 2 * case.lam), 1 + total**1.5)
    digits = math.log(min(tolerance, 1e-3)) / math.log(1e-5)
    return digits * (4 + 4 * np.where(is_stretching, stretching, shearing))


def curve_seconds(case, problem, limits) -> float:
    return 0.05
