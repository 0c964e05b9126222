"""The lab and body axes in which the equations have the fewest unknowns and couplings."""

from dataclasses import dataclass

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import Flow
from hpcsim.spectral.basis import Symmetry

# Parts of a gradient this much smaller than the whole are the rounding errors of a rotation.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class LabFrame:
    """A flow in the solver's axes, which are the columns of `axes`."""

    axes: Array
    strain: Array
    spin: Array
    symmetry: Symmetry

    @classmethod
    def for_flow(cls, flow: Flow) -> "LabFrame":
        noise = _NEGLIGIBLE * np.linalg.norm(flow.gradient)
        strain = flow.strain - np.trace(flow.strain) / 3 * np.eye(3)
        axes, symmetry = _symmetry_axes(strain, flow.spin, float(noise))
        strain, spin = axes.T @ strain @ axes, axes.T @ flow.spin
        strain[abs(strain) <= noise] = 0
        spin[abs(spin) <= noise] = 0
        return cls(axes, strain, spin, symmetry)

    @property
    def reach(self) -> int:
        """How far the flow couples m: by 1 if it is planar and has spin, else by 2."""
        return 2 if self.strain[0, 1] or self.strain[0, 0] != self.strain[1, 1] else 1

    @property
    def strain_rate(self) -> float:
        """√(2 E:E), which is 1 in simple shear."""
        return float(np.sqrt(2) * np.linalg.norm(self.strain))


def _symmetry_axes(strain: Array, spin: Array, noise: float) -> tuple[Array, Symmetry]:
    candidates = list(np.linalg.eigh(strain)[1].T)
    has_spin = np.linalg.norm(spin) > noise
    if has_spin:
        candidates.append(spin / np.linalg.norm(spin))
    found = np.eye(3), Symmetry()
    for axis in candidates:
        if np.linalg.norm(np.cross([spin, strain @ axis], axis)) > noise:
            continue
        plane = np.linalg.svd(axis[None])[2][1:]
        rates, directions = np.linalg.eigh(plane @ strain @ plane.T)
        first = directions[:, 0] @ plane
        second = np.cross(axis, first)
        if rates[1] - rates[0] <= noise:
            # Spin about the axis of an axisymmetric strain changes nothing, so y is an axis too.
            return np.column_stack([first, second, axis]), Symmetry(True, True, True)
        if has_spin:
            # With z in the plane of a planar flow, midway between the principal axes, m changes
            # by 1 only. That halves the separators of the elimination.
            x, z = (first + second) / np.sqrt(2), (first - second) / np.sqrt(2)
            found = np.column_stack([x, axis, z]), Symmetry(half_turn_y=True)
        else:
            found = np.column_stack([first, second, axis]), Symmetry(True, True)
    return found


@dataclass(frozen=True, eq=False)
class BodyFrame:
    """The solver's body axes: z is n¹ or n³, whichever is nearer to an axis of revolution."""

    shape: Ellipsoid

    @property
    def _polar_axis(self) -> int:
        return 0 if abs(self.shape.coupling[0]) < abs(self.shape.coupling[2]) else 2

    @property
    def axes(self) -> Array:
        """n¹, n², n³ as rows."""
        return np.roll(np.eye(3), self._polar_axis + 1, axis=0)

    @property
    def is_spheroid(self) -> bool:
        return bool(self.shape.coupling[self._polar_axis] == 0)

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(half_turn_y=True, half_turn_z=True, any_turn_z=self.is_spheroid)

    @property
    def largest_coupling(self) -> float:
        return float(abs(self.shape.coupling).max())

    def max_order(self, degree: int) -> int:
        """The largest |n| kept. Nearly round particles need few.

        It must grow with the degree even for them, or comparing degrees would miss its error.
        """
        if self.is_spheroid:
            return 0
        asymmetry = abs(self.shape.coupling[self._polar_axis]) / self.largest_coupling
        wanted = max(1.2 * np.sqrt(asymmetry) * degree, 4, 4 + 9 * np.log(degree / 8))
        return min(degree, int(wanted))
