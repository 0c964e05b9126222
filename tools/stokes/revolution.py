"""Boundary elements for a body of revolution with a mirror plane at its equator.

Linear flows excite only the azimuthal modes 0, 1 and 2. For each, the layer is a polynomial on
every panel of the meridian, and is matched to the flow at the panel's Gauss nodes.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from numpy.typing import NDArray

from tools.stokes.coefficients import Array, Coefficients, turning
from tools.stokes.outlines import Arc, Outline, Points
from tools.stokes.rings import Rings

# This rule is exact to rounding on a piece that is further from the target than it is long.
NODES, WEIGHTS = leggauss(12)
# Pieces that still hold the target after this many bisections are too short to matter.
BISECTIONS = 48
# Raises the diagonal, because a pressure inside the body moves nothing. In a thin body that is
# nearly so of every pressure that varies slowly.
RIDGE = 1e-10
# The signs of (f_r, f_φ, f_z) under reflection in the equator, for each mode's flows.
MIRROR = np.array([[1, 1, -1], [-1, -1, 1], [1, 1, -1]])


def _pieces(
    arc: Arc, start: float, end: float, targets: Points
) -> tuple[NDArray[np.intp], Array, Array]:
    """Bisect a panel toward each target. Returns every piece's target, middle and half width."""
    index, middle = np.arange(len(targets)), np.full(len(targets), (start + end) / 2)
    half = (end - start) / 2
    done = []
    for _ in range(BISECTIONS):
        length = abs(arc.point(middle + half) - arc.point(middle - half))
        far = abs(targets[index] - arc.point(middle)) > length
        done.append((index[far], middle[far], np.full(far.sum(), half)))
        half /= 2
        index = np.tile(index[~far], 2)
        middle = np.concatenate([middle[~far] - half, middle[~far] + half])
        if not len(index):
            break
    index, middle, halves = map(np.concatenate, zip(*done, strict=True))
    return index, middle, halves


class Layer:
    """The single layer on an outline, with `order` nodes on each panel."""

    def __init__(self, outline: Outline, order: int) -> None:
        self.outline, self.order = outline, order
        self.panels = [(arc, *ends) for arc in outline.arcs for ends in pairwise(arc.breaks)]
        nodes, weights = leggauss(order)
        self._to_nodes = np.linalg.inv(legvander(nodes, order - 1))
        points, steps = [], []
        for arc, start, end in self.panels:
            s = start + (end - start) * (nodes + 1) / 2
            points.append(arc.point(s))
            steps.append(arc.sense * arc.tangent(s) * weights * (end - start) / 2)
        self.points, step = np.concatenate(points), np.concatenate(steps)
        position = outline.origin + self.points
        self.r, self.z = position.real, position.imag
        self.normal = -1j * step / abs(step)
        # The area of a node's ring and of its mirror image, over the volume.
        self.area = 4 * np.pi * self.r * abs(step) / outline.volume
        size = len(self.points)
        self.stokes, self.laplace = np.zeros((3, 3, size, 3, size)), np.zeros((2, size, size))
        for columns, image, kernels in self._integrals():
            for mode in range(3):
                signs = MIRROR[mode, :, None] if image else 1
                block = kernels[:, 9 * mode : 9 * mode + 9].reshape(size, 3, 3, order)
                self.stokes[mode, ..., columns] += signs * block.swapaxes(0, 1)
            self.laplace[0, :, columns] += kernels[:, -2] * (-1 if image else 1)
            self.laplace[1, :, columns] += kernels[:, -1]

    def _integrals(self) -> Iterator[tuple[slice, bool, Array]]:
        """Yield the integrals over each panel and over its image, as [target, kernel, node]."""
        reflected = self.points.conj() - 2j * self.outline.origin.imag
        for number, (arc, start, end) in enumerate(self.panels):
            for image, targets in ((False, self.points), (True, reflected)):
                index, middle, half = _pieces(arc, start, end, targets)
                s = middle[:, None] + half[:, None] * NODES
                source = arc.point(s)
                offset = (targets[index, None] - source).ravel()
                rise = -offset.imag if image else offset.imag
                rings = Rings(np.repeat(self.r[index], len(NODES)), offset.real, rise)
                stokeslets = [rings.stokeslet(mode).reshape(9, -1) for mode in range(3)]
                kernels = np.vstack([*stokeslets, rings.potential(0), rings.potential(1)])
                radius = self.outline.origin.real + source.real
                weight = radius * abs(arc.tangent(s)) * half[:, None] * WEIGHTS
                legendre = legvander(2 * (s - start) / (end - start) - 1, self.order - 1)
                basis = weight[..., None] * legendre @ self._to_nodes
                sums = np.zeros((len(targets), len(kernels), self.order))
                np.add.at(sums, index, kernels.reshape(-1, *s.shape).swapaxes(0, 1) @ basis)
                yield slice(number * self.order, (number + 1) * self.order), image, sums

    def response(self, mode: int, *flows: tuple[Array, Array, Array]) -> Array:
        """Compute R/V between flows of one mode, each given as (u_r, u_φ, u_z) at the nodes."""
        velocity = np.reshape(flows, (len(flows), -1))
        matrix = self.stokes[mode].reshape(velocity.shape[1], -1).copy()
        if mode != 1:
            matrix[np.diag_indices_from(matrix)] *= 1 + RIDGE
        force = np.linalg.solve(matrix, velocity.T).T
        return (force * np.tile(self.area, 3)) @ velocity.T / (2 if mode else 1)

    def depolarisation(self) -> tuple[float, float]:
        """Compute the depolarisation factor L across the axis and along it."""
        radial, axial = self.normal.real, self.normal.imag
        across = (self.area * radial) @ self.laplace[1] @ radial / 2
        return across, (self.area * axial) @ self.laplace[0] @ axial


def solve(outline: Outline, order: int = 8) -> Coefficients:
    """Compute the coefficients of a body whose axis of revolution is the third."""
    layer = Layer(outline, order)
    r, z, zero = layer.r, layer.z, np.zeros_like(layer.r)
    spin, stretch = layer.response(0, (zero, r, zero), (-r, zero, 2 * z)).diagonal()
    tumble, aspect, shear = turning(layer.response(1, (zero, zero, r), (z, -z, zero)))
    squeeze = layer.response(2, (r, -r, zero)).item() / 6
    across, along = layer.depolarisation()
    return Coefficients(
        resistance=np.array([tumble, tumble, spin]),
        aspect=np.array([1 / aspect, aspect, 1.0]),
        shear_stresslet=np.array([shear, shear, 3 * squeeze]),
        normal_stresslet=np.array([squeeze, squeeze, stretch / 12 - squeeze / 2]),
        depolarisation=np.array([across, across, along]),
    )
