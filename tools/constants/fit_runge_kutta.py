"""Fits the three free coefficients of the Runge–Kutta method, and compares with those in use.

The aim is a step that a step backwards undoes, and that keeps a spheroid on its Jeffery orbit.
"""

import numpy as np
from scipy.optimize import least_squares, root

from hpcsim.model import Array, formulas
from hpcsim.model.body import Body
from hpcsim.model.flow import SHEAR
from hpcsim.model.jeffery import pack
from hpcsim.model.shapes import ellipsoid
from hpcsim.walkers.kernel_data import CARRY, WEIGHT
from tools.accuracy.orbits import Orbits
from tools.markdown import header, row

STEP, PECLET = 1.25, 3000
BODIES = [ellipsoid(*ratios) for ratios in ((3, 2), (5, 2), (10, 2), (10, 5), (10, 8))]
SPHEROIDS = [ellipsoid(lam, kappa) for lam in (2, 5, 10) for kappa in (1, lam)]
# A gap of 5·10⁻⁴ radians counts as much as a bias of 0.03 % in η.
_GAP_SCALE, _BIAS_SCALE = 5e-4, 3e-4
IN_USE = np.array(CARRY[1:] + WEIGHT)
START = np.array([-0.4, -1.3, -3.0, -0.4, -2.0, 0.16, 0.43, 0.85, 0.3, 0.4, 0.1])
_FREE = np.array([1, 2, 4])


def order_defects(method: Array) -> Array:
    """By how much a method misses each of the eight conditions for order four.

    A method is an array of five carries and then six weights.
    """
    carry, weight = np.append(0, method[:5]), method[5:]
    slope, rows = np.zeros(6), [np.zeros(6)]
    for stage, unit in enumerate(np.eye(6)):
        slope = carry[stage] * slope + unit
        rows.append(rows[-1] + weight[stage] * slope)
    a, b = np.array(rows[:-1]), rows[-1]
    c = a.sum(axis=1)
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    return np.array(trees) @ b - 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24])


def step(method: Array, body: Body, q: Array, dt: float) -> Array:
    """Advance quaternions of shape (4, ...) by one step in shear, just as the kernel does."""
    slope = np.zeros_like(q)
    for carry, weight in zip(np.append(0, method[:5]), method[5:], strict=True):
        spin = tuple(np.multiply.outer(SHEAR.spin, (q * q).sum(axis=0)))
        axes = formulas.body_axes(tuple(q))
        rate = formulas.jeffery_rate(axes, tuple(body.bretherton), tuple(pack(SHEAR.strain)), spin)
        turn = tuple(np.array(rate) * dt / 2)
        slope = np.array(formulas.add_turn(tuple(carry * slope), tuple(q), turn))
        q = q + weight * slope
    return q / np.linalg.norm(q, axis=0)


class Faults:
    """The two errors of a method that the fit makes small."""

    def __init__(self) -> None:
        starts = np.random.default_rng(1).normal(size=(4, 200))
        self._starts = starts / np.linalg.norm(starts, axis=0)
        self._orbits = [Orbits(body) for body in SPHEROIDS]

    def gaps(self, method: Array) -> Array:
        """How far a step forth and a step back end from their start, in radians."""
        q = self._starts
        back = [step(method, body, step(method, body, q, STEP), -STEP) for body in BODIES]
        return 2 * (np.array(back) - q)

    def biases(self, method: Array) -> Array:
        """The relative error in each spheroid's η that the drift across orbits causes."""
        biases = []
        for orbits in self._orbits:
            after = step(method, orbits.body, np.moveaxis(orbits.quaternions, -1, 0), STEP)
            drift = orbits.log_constant(np.moveaxis(after, 0, -1)).mean(axis=1) - orbits.levels
            biases.append(orbits.bias(drift / STEP, PECLET))
        return np.array(biases)

    def residuals(self, method: Array) -> Array:
        """Both kinds of error, each over its scale, for least squares."""
        gaps = self.gaps(method)
        gaps /= _GAP_SCALE * np.sqrt(gaps.size / 4)
        return np.append(gaps, self.biases(method) / (_BIAS_SCALE * np.sqrt(len(SPHEROIDS))))


def of_order_four(free: Array) -> Array:
    """Complete the three `free` coefficients to the method of order four that is near `START`."""

    def method(others: Array) -> Array:
        return np.insert(others, _FREE - np.arange(len(_FREE)), free)

    first = np.delete(START, _FREE)
    return method(root(lambda others: order_defects(method(others)), first, tol=1e-14).x)


def main() -> None:
    faults = Faults()
    fitted = least_squares(
        lambda free: faults.residuals(of_order_four(free)), START[_FREE], x_scale=0.1, max_nfev=25
    )
    methods = {
        "Start": of_order_four(START[_FREE]),
        "Fit": of_order_four(fitted.x),
        "In use": IN_USE,
    }
    header("Method", "Carries, then weights", "Order defect", "Gap, rms", "Largest bias", "Cost")
    for name, method in methods.items():
        row(
            name,
            ", ".join(f"{value:.4f}" for value in method),
            f"{abs(order_defects(method)).max():.0e}",
            f"{np.sqrt(4 * (faults.gaps(method) ** 2).mean()):.1e}",
            f"{100 * abs(faults.biases(method)).max():.3f} %",
            f"{(faults.residuals(method) ** 2).sum():.3f}",
        )
