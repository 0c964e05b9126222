"""The lab and body axes in which the equations have the fewest unknowns and couplings.

A half turn that leaves the flow or the body unchanged halves the number of harmonics, but only
if it is about a coordinate axis. So the solver works in axes of its own, and turns its results
back.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT, Body
from hpcsim.model.flow import Flow

# Parts of a gradient this much smaller than the whole are the rounding errors of a rotation.
_NEGLIGIBLE = 1e-14
# Below this ratio of its turning to its diffusion, the spin's spectrum is that of a diffusive peak.
_NOISY_SPIN = 100


def _unit_gradients() -> Array:
    pairs = np.eye(3)[LAST, :, None] * np.eye(3)[NEXT, None, :]
    mirrored = pairs.swapaxes(1, 2)
    normal = [np.diag([1, -1, 0]), np.diag([-1, -1, 2])]
    return np.concatenate([pairs - mirrored, pairs + mirrored, normal])


# Every traceless gradient is a sum of these: spin about x, y and z, strain in yz, zx and xy, and
# the two normal strains. They are known by their places in this order, 0 to 7.
UNIT_GRADIENTS = _unit_gradients()
_DUALS = UNIT_GRADIENTS.reshape(8, 9).T / (UNIT_GRADIENTS**2).sum(axis=(1, 2))


def amounts(gradient: Array) -> Array:
    """Resolve gradients (..., 3, 3) into their amounts (..., 8) of the `UNIT_GRADIENTS`."""
    return gradient.reshape(*gradient.shape[:-2], 9) @ _DUALS


@dataclass(frozen=True)
class Symmetry:
    """The rotations that leave a flow or a particle as it is."""

    half_turn_y: bool = False
    half_turn_z: bool = False
    any_turn_z: bool = False


@dataclass(frozen=True, eq=False)
class LabFrame:
    """The lab axes in which the solver works.

    They are the columns of `axes`. `present` lists the unit gradients that the flow has in them.
    """

    axes: Array
    present: tuple[int, ...]

    @classmethod
    def for_gradients(cls, gradients: ArrayLike) -> "LabFrame":
        """Find the cheapest frame that serves every combination of the gradients (..., 3, 3)."""
        stack = np.reshape(gradients, (-1, 9))
        sizes = abs(stack).max(axis=1, keepdims=True)
        stack = stack / np.where(sizes > 0, sizes, 1)
        _, weights, span = np.linalg.svd(stack, full_matrices=False)
        span = ((weights / (weights[0] or 1))[:, None] * span).reshape(-1, 3, 3)
        # A sum with irrational weights has hardly any symmetry that its terms do not all share.
        blend = np.tensordot(np.exp(-np.arange(len(span)) / 3), span, 1)
        frames = []
        for axes in _candidate_axes(blend):
            found = abs(amounts(axes.T @ span @ axes)).max(axis=0) > _NEGLIGIBLE
            # Axes that only permute the user's keep the zeros that symmetry demands.
            axes[abs(axes) < _NEGLIGIBLE / 10] = 0
            frames.append(cls(axes, tuple(np.flatnonzero(found).tolist())))
        return min(frames, key=lambda frame: frame._expense)

    @staticmethod
    @lru_cache(maxsize=64)
    def for_flow(flow: Flow) -> "LabFrame":
        return LabFrame.for_gradients(flow.gradient)

    @cached_property
    def symmetry(self) -> Symmetry:
        """The rotations that leave all the present unit gradients unchanged."""
        present = set(self.present)
        if present <= {2, 7}:
            # Spin about the axis of an axisymmetric strain changes nothing, so y is an axis too.
            return Symmetry(half_turn_y=True, half_turn_z=True, any_turn_z=True)
        return Symmetry(half_turn_y=present <= {1, 4, 6, 7}, half_turn_z=present <= {2, 5, 6, 7})

    @property
    def reach(self) -> int:
        """The most by which the flow changes the lab order m of a harmonic."""
        return 2 if {5, 6} & set(self.present) else 1

    @property
    def _expense(self) -> tuple[int, ...]:
        """A key that sorts frames by the cost of solving in them."""
        has = self.symmetry
        symmetries = sum([has.half_turn_y, has.half_turn_z, has.any_turn_z])
        return -symmetries, self.reach, len(self.present)

    def amounts(self, gradient: Array) -> Array:
        """Resolve a gradient in the user's axes into the unit gradients that are present."""
        return amounts(self.axes.T @ gradient @ self.axes)[..., self.present]

    def turned(self, gradient: Array) -> Array:
        """Express a gradient in these axes, without the rounding errors of its zeros."""
        turned = self.amounts(gradient) @ UNIT_GRADIENTS.reshape(8, 9)[list(self.present)]
        return np.where(abs(turned) > _NEGLIGIBLE * abs(turned).max(), turned, 0).reshape(3, 3)


def _candidate_axes(gradient: Array) -> Iterator[Array]:
    """Yield the user's axes, and axes along the principal strains and the vorticity."""
    yield np.eye(3)
    strain, spin = (gradient + gradient.T) / 2, amounts(gradient)[:3]
    poles = list(np.linalg.eigh(strain)[1].T)
    if np.linalg.norm(spin) > _NEGLIGIBLE:
        poles.append(spin / np.linalg.norm(spin))
    for pole in poles:
        plane = np.linalg.svd(pole[None])[2][1:]
        first = np.linalg.eigh(plane @ strain @ plane.T)[1][:, 0] @ plane
        second = np.cross(pole, first)
        yield np.column_stack([first, second, pole])
        # With z in the plane of a planar flow, midway between the principal axes, m changes by 1
        # only. That halves the separators of the elimination.
        yield np.column_stack([(first + second) / np.sqrt(2), pole, (first - second) / np.sqrt(2)])


@dataclass(frozen=True, eq=False)
class BodyFrame:
    """The solver's body axes: z is n¹ or n³, whichever is nearer to an axis of revolution."""

    body: Body

    @property
    def polar_axis(self) -> int:
        """The index, 0 or 2, of the body axis that lies along z."""
        if self.body.symmetry_axis is not None:
            return self.body.symmetry_axis
        return 0 if abs(self.body.bretherton[0]) < abs(self.body.bretherton[2]) else 2

    @property
    def axes(self) -> Array:
        """The matrix whose rows are n¹, n² and n³ in the solver's body axes."""
        return np.roll(np.eye(3), self.polar_axis + 1, axis=0)

    @property
    def order(self) -> list[int]:
        """The indices of the body axes that lie along x, y and z."""
        return [NEXT[self.polar_axis], LAST[self.polar_axis], self.polar_axis]

    @property
    def is_spheroid(self) -> bool:
        """Whether the body moves as a spheroid does, so that a uniform spin stays uniform."""
        return self.body.symmetry_axis is not None

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(half_turn_y=True, half_turn_z=True, any_turn_z=self.is_spheroid)

    @property
    def largest_bretherton(self) -> float:
        return float(abs(self.body.bretherton).max())

    @property
    def asymmetry(self) -> float:
        """The share of the strain's turning that depends on the spin about z."""
        x, y, z = self.body.bretherton[self.order].tolist()
        return min(max(abs(z), abs(x + y)) / (self.largest_bretherton or 1), 1)

    def max_order(self, degree: int, strength: float = np.inf) -> int:
        """Choose the largest body order |n| to keep in an expansion of this degree.

        `strength` bounds Pe times the strain rate. Bodies that are nearly round about z need few
        orders, and so do those whose spin about z diffuses quickly. The order must grow with the
        degree even for them, or comparing degrees would miss its error.
        """
        if self.is_spheroid:
            return 0
        bretherton = self.asymmetry * self.largest_bretherton
        resistance = float(self.body.resistance[self.polar_axis])
        share = 1.2 * np.sqrt(self.asymmetry)
        if strength * bretherton * resistance < _NOISY_SPIN:
            share = min(share, np.cbrt(self.asymmetry * resistance / self.body.resistance.max()))
        wanted = max(share * degree, 4, 4 + 9 * np.log(degree / 8))
        # Only even orders occur.
        return min(degree, int(wanted)) // 2 * 2
