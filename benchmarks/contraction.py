"""Streamlines through a smooth planar contraction, as a table of paths in SI units.

The channel's half-width h(x) has a Gaussian dent, and the stream function is that of lubrication
theory, ψ = q (η − η³/3) with η = y/h. So every streamline keeps its η.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

HALF_WIDTH, THROAT, DENT_LENGTH = 100e-6, 25e-6, 300e-6  # metres
SPEED = 0.01  # m/s, on the axis far from the throat
NEAREST_TO_WALL = 0.95  # in η


def _half_width(x: np.ndarray) -> np.ndarray:
    return HALF_WIDTH + (THROAT - HALF_WIDTH) * np.exp(-((x / DENT_LENGTH) ** 2))


def _velocity(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    h = _half_width(x)
    along = SPEED * HALF_WIDTH / h * (1 - (y / h) ** 2)
    widening = 2 * x * (HALF_WIDTH - h) / DENT_LENGTH**2
    return np.array([along, along * widening * y / h])


def columns(paths: int, rows: int) -> dict[str, np.ndarray]:
    """The table's columns by their headers, each with shape (path, row)."""
    across = np.linspace(-NEAREST_TO_WALL, NEAREST_TO_WALL, paths)
    x, eta = np.meshgrid(3 * DENT_LENGTH * np.linspace(-1, 1, rows), across)
    y, nudge = eta * _half_width(x), 1e-30
    # A complex step gives derivatives without cancellation.
    dudx, dvdx = _velocity(x + 1j * nudge, y).imag / nudge
    dudy, dvdy = _velocity(x, y + 1j * nudge).imag / nudge
    gradients = {"dudx": dudx, "dudy": dudy, "dvdx": dvdx, "dvdy": dvdy}
    return {
        "path": np.indices(x.shape)[0],
        "t [s]": cumulative_trapezoid(1 / _velocity(x, y)[0], x, initial=0),
        "x [m]": x,
        "y [m]": y,
    } | {f"{name} [1/s]": values for name, values in gradients.items()}


def write(file: Path, paths: int, rows: int) -> None:
    """Write the table as a CSV file, with `rows` rows for each path."""
    table = columns(paths, rows)
    cells = np.stack(list(table.values()), axis=-1).reshape(paths * rows, -1)
    np.savetxt(file, cells, fmt="%.9g", delimiter=",", header=",".join(table), comments="")
