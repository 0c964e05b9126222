"""How weak noise spreads particles over the noise-free orbits in shear, and the η that results.

For a body whose motion is axisymmetric, `weak_noise_limit` gives the steady state as Pe → ∞
(Leal and Hinch 1971). No such limit is known for a triaxial body. The other functions examine a
computed distribution as the paper's discussion does: where its peaks are, how they lie among the
orbits, and what they add to η.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hpcsim.model import Array
from hpcsim.model.body import LAST, Body
from hpcsim.model.flow import SHEAR
from hpcsim.model.grid import Distribution, Grid
from hpcsim.model.jeffery import angular_velocity, matrix_from_euler, stresslet


class WeakNoiseLimit(NamedTuple):
    """The averages of a rod or a disk in shear as Pe → ∞.

    Attributes:
        eta: The intrinsic viscosity. It has no Brownian part in this limit.
        sin_squared: ⟨sin²θ⟩ of the symmetry axis, with θ its angle from the vorticity.
    """

    eta: float
    sin_squared: float


def weak_noise_limit(body: Body) -> WeakNoiseLimit:
    """Compute the steady averages as Pe → ∞, for a body with a `symmetry_axis`.

    Any noise at all makes the spin about that axis uniform.
    """
    if (axis := body.symmetry_axis) is None:
        raise ValueError("The weak-noise limit needs a body with a symmetry axis.")
    along, across = body.ellipses[LAST[axis]]
    sin_squared, xy_squared = _moments(math.sqrt(along / across))
    # The strain splits into a stretch along the axis, a shear along it and a shear across it. Each
    # dissipates in proportion to its square.
    stretch, tilt = 1.5 * xy_squared, sin_squared / 2 - 2 * xy_squared
    zero, once, twice = body.spin_averaged_stresslet(axis)
    eta = zero * stretch + once * tilt + twice * (0.5 - stretch - tilt)
    return WeakNoiseLimit(eta, sin_squared)


def _moments(ratio: float) -> tuple[float, float]:
    """Average n_x² + n_y² and n_x² n_y² over Leal and Hinch's distribution f(C) of orbits.

    With C² = (n_x²/r² + n_y²)/n_z², no net diffusion across any orbit means

        d ln(f/C) / dC = −3C (2 + HC²) / (HC⁴ + KC² + M),
        H = r² + 1,   K = (r² + 14 + 1/r²)/4,   M = 1 + 1/r².

    Integrating this beside the moments avoids the three branches of its closed form.
    """
    h, k, m = ratio**2 + 1, (ratio**2 + 14 + ratio**-2) / 4, 1 + ratio**-2

    def rates(log_c: float, state: list[float]) -> list[float]:
        c2 = np.exp(2 * log_c)
        # The reciprocals of the largest and the smallest n_z on the orbit.
        a, b = np.sqrt(1 + c2), np.sqrt(1 + ratio**2 * c2)
        xy_squared = (ratio * c2 / (a + b)) ** 2 / (2 * a * b)
        weight = ratio * c2 * np.exp(state[0])
        slope = -3 * c2 * (2 + h * c2) / (h * c2**2 + k * c2 + m)
        return [slope, weight, weight * (1 - 1 / (a * b)), weight * xy_squared]

    reach = abs(np.log(ratio))
    span = (-reach - 16, reach + 32)
    solution = solve_ivp(rates, span, np.zeros(4), "DOP853", rtol=1e-11, atol=1e-16, max_step=1.0)
    _, total, sin_squared, xy_squared = solution.y[:, -1].tolist()
    return sin_squared / total, xy_squared / total


class Place(NamedTuple):
    """The centre of a cell of a section, and a value there."""

    cos_theta: float
    psi: float
    value: float


def shear_stress(body: Body, orientation: Array) -> Array:
    """Return the stresslet's S_xy in simple shear, at orientation matrices (..., 3, 3)."""
    return SHEAR.viscosity(stresslet(body, SHEAR, orientation))


def _cell_means(grid: Grid, function: Callable[[Array], Array]) -> Array:
    """Average a function of the orientation matrix over each cell, at 2 × 2 × 2 Gauss points."""
    edges = grid.edges
    total = np.zeros(grid.shape)
    for offsets in product(0.5 + np.array([-0.5, 0.5]) / np.sqrt(3), repeat=3):
        phis, cos_theta, psi = (
            e[:-1] + np.diff(e) * x for e, x in zip(edges, offsets, strict=True)
        )
        for layer, phi in enumerate(phis):
            total[layer] += function(matrix_from_euler(phi, np.arccos(cos_theta)[:, None], psi))
    return total / 8


def viscosity_by_layer(body: Body, distribution: Distribution) -> Array:
    """Integrate P S_xy over each layer of φ.

    The sum over the layers is η, to second order in the size of the cells.
    """
    grid = distribution.grid
    stress = _cell_means(grid, lambda orientation: shear_stress(body, orientation))
    return (distribution.density * grid.weights * stress).sum(axis=(1, 2))


def share_near_flow(grid: Grid, by_layer: Array, angle: float) -> float:
    """Return the share of a sum over the layers that has φ within `angle` of π/2."""
    # The grid spans π and so may end short of π/2 + angle; one more period covers that.
    edges = np.concatenate([grid.phi_edges, grid.phi_edges[1:] + np.pi])
    cumulative = np.concatenate([[0], np.cumsum(np.tile(by_layer, 2))])
    low, high = np.interp(np.pi / 2 + np.array([-angle, angle]), edges, cumulative)
    return float((high - low) / by_layer.sum())


def probabilities_near_orbits(distribution: Distribution, angle: float) -> Array:
    """Return the probabilities that n¹, n² and n³ lie within `angle` of the vorticity axis.

    In a uniform distribution each is 1 − cos(angle).
    """
    grid, refinement = distribution.grid, 8
    over_phi = (distribution.density * grid.weights).sum(axis=0)
    fine = np.kron(over_phi, np.ones((refinement, refinement))) / refinement**2
    cos_theta = ((np.arange(fine.shape[0]) + 0.5) / fine.shape[0] - 0.5) * 2
    psi = ((np.arange(fine.shape[1]) + 0.5) / fine.shape[1] - 0.5) * np.pi
    along = matrix_from_euler(0.0, np.arccos(cos_theta)[:, None], psi)[..., 2]
    return (fine[..., None] * (abs(along) > np.cos(angle))).sum(axis=(0, 1))


def _largest(grid: Grid, values: Array) -> Place:
    """Find the largest of the values on a section.

    Of two mirror images (cos θ, ψ) and (−cos θ, −ψ), the one with cos θ ≥ 0 is returned.
    """
    symmetric = ((values + values[::-1, ::-1]) / 2)[len(values) // 2 :]
    row, column = np.unravel_index(symmetric.argmax(), symmetric.shape)
    cos_theta = grid.cos_theta[len(values) // 2 :][row]
    return Place(float(cos_theta), float(grid.psi[column]), float(symmetric[row, column]))


def section_peak(distribution: Distribution, phi: float) -> Place:
    """Find the highest density on the section at φ."""
    return _largest(distribution.grid, distribution.section(phi))


def _section_speed(body: Body, grid: Grid, phi: float) -> Array:
    """Return the noise-free angular speed |ω| over (cos θ, ψ), on the section at φ."""
    orientation = matrix_from_euler(phi, np.arccos(grid.cos_theta)[:, None], grid.psi)
    return np.linalg.norm(angular_velocity(body, SHEAR, orientation), axis=-1)


def slowest_place(body: Body, grid: Grid, phi: float) -> Place:
    """Find the lowest angular speed on the section at φ."""
    place = _largest(grid, -_section_speed(body, grid, phi))
    return place._replace(value=-place.value)


def stress_curvatures(body: Body, orientation: Array) -> Array:
    """Return the second derivatives of S_xy under turns about n¹, n² and n³.

    At a minimum of the stress none is negative.
    """
    step = 1e-3
    turns = Rotation.from_rotvec(step * np.concatenate([np.eye(3), -np.eye(3)])).as_matrix()
    around = shear_stress(body, turns @ orientation).reshape(2, 3).sum(axis=0)
    return (around - 2 * shear_stress(body, orientation)) / step**2
