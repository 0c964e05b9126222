"""Exact cell averages of the density Σ (2l + 1) tr(Mˡ† Dˡ) / 8π² on a grid."""

import numpy as np
from scipy.spatial.transform import Rotation

from hpcsim.model import Array
from hpcsim.model.grid import UNIFORM_DENSITY, Grid
from hpcsim.model.orientation import euler_from_quaternion
from hpcsim.spectral.basis import Poll
from hpcsim.spectral.operators import Operators
from hpcsim.spectral.wigner import Complex, Integers, real_product, rotate, x_eigenvectors

_CHUNK = 32


def _euler_angles(rotation: Array) -> tuple[float, float, float]:
    x, y, z, w = Rotation.from_matrix(rotation).as_quat()
    phi, _, psi = euler_from_quaternion(np.array([w, x, y, z]))
    # The arccosine would lose half the digits of a small tilt.
    return float(phi), 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z)), float(psi)


def _mean_waves(orders: Integers, edges: Array) -> Complex:
    """The mean of exp(−i order x) in each cell, (orders, cells)."""
    phases = np.outer(orders, edges[1:] + edges[:-1]) / 2
    return np.exp(-1j * phases) * np.sinc(np.outer(orders, np.diff(edges)) / (2 * np.pi))


def _mean_polar_waves(orders: Integers, cos_edges: Array) -> Complex:
    """The mean of exp(−i order θ) over cos θ in each cell."""
    edges = np.arccos(cos_edges)
    times_sine = (_mean_waves(orders - 1, edges) - _mean_waves(orders + 1, edges)) / 2j
    return times_sine * -np.diff(edges) / np.diff(cos_edges)


def density_memory(degree: int, grid: Grid) -> float:
    """Bytes that `cell_densities` needs, with the earlier results that it is compared with."""
    phi, cos_theta, psi = grid.shape
    return 16.0 * phi * psi * (degree + _CHUNK + 4 * cos_theta) + 24.0 * (2 * degree + 1) ** 2


def density_terms(operators: Operators, grid: Grid) -> float:
    """Count the products that `cell_densities` sums."""
    phi, _, psi = grid.shape
    columns = operators.layout.body.counts
    degrees = np.arange(len(columns))
    return float((degrees * columns * (2 * degrees * (phi + psi) + phi * psi)).sum())


def cell_densities(operators: Operators, solution: Array, grid: Grid, poll: Poll) -> Array:
    """The density in the user's frames, averaged over each cell.

    Dˡ_mn = Σ_k V_mk V_nk exp(−i (mφ + kθ + nψ)), so the density is a Fourier series in all three
    angles. It is real, so the terms with k ≥ 0 suffice.
    """
    top = operators.degree
    orders = np.arange(-top, top + 1)
    phi_waves, psi_waves = _mean_waves(orders, grid.phi_edges), _mean_waves(orders, grid.psi_edges)
    lab_angles, body_angles = _euler_angles(operators.lab.axes), _euler_angles(operators.frame.axes)
    series = np.zeros((top + 1, grid.shape[0], grid.shape[2]), complex)
    for degree in np.unique(operators.layout.lattice[0]).tolist():
        factors = operators.layout.moments(solution, degree)
        vectors = x_eigenvectors(degree)
        poll()
        lab = (2 * degree + 1) * rotate(vectors, lab_angles, factors[0]).conj()
        body = rotate(vectors, body_angles, factors[1])
        window = slice(top - degree, top + degree + 1)
        lab_waves = (phi_waves[window, :, None] * lab[:, None, :]).reshape(len(lab), -1)
        body_waves = (body[:, :, None] * psi_waves[window, None, :]).reshape(len(lab), -1)
        for k in range(0, degree + 1, _CHUNK):
            poll()
            rows = vectors[:, degree + k : degree + k + _CHUNK].T
            left = real_product(rows, lab_waves).reshape(len(rows), grid.shape[0], -1)
            right = real_product(rows, body_waves).reshape(len(rows), -1, grid.shape[2])
            series[k : k + len(rows)] += left @ right
    polar_waves = _mean_polar_waves(orders[top:], grid.cos_theta_edges)
    polar_waves[1:] *= 2
    return UNIFORM_DENSITY * np.array(
        [(polar_waves.T @ layer).real for layer in series.swapaxes(0, 1)]
    )
