"""The steady equations for the moments Mˡ = ⟨Dˡ(R)⟩, where the columns of R are the body axes.

With G = −iJ, a rotation at the body rate ω changes Dˡ by Dˡ ω·G. So

    0 = Ω·G Mˡ + Σ_i B_i ⟨E_jk Dˡ⟩ G_i + Mˡ Σ_i D_i G_i².

E_jk is a combination of the D², so the middle term couples l to l − 2 … l + 2, and every term is a
product of a matrix on the lab index and one on the body index.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hpcsim.physics import Array
from hpcsim.physics.ellipsoid import LAST, NEXT
from hpcsim.spectral.basis import Basis, ranges
from hpcsim.spectral.old_frames import BodyFrame, LabFrame
from hpcsim.spectral.wigner import Complex, Integers

_ROWS_AT_ONCE = 20_000
_ABSORBER_POWER = 32


class Equations:
    """The system cut off at a degree. Its unknowns are sorted by l, lab state and body state."""

    def __init__(self, lab: LabFrame, body: BodyFrame, peclet: float, degree: int) -> None:
        self.lab, self.body, self.peclet, self.degree = lab, body, peclet, degree
        degrees = np.arange(0, degree + 1, 2 if body.symmetry.any_turn_z else 1)
        self._lab_basis = Basis(degrees, degree, lab.symmetry)
        self._body_basis = Basis(degrees, body.max_order(degree), body.symmetry)
        self._ends = np.cumsum(self._lab_basis.counts * self._body_basis.counts)
        self._partners = self._body_basis.counts[self._lab_basis.degree]

    def size(self, degree: int) -> int:
        """The number of unknowns up to a degree."""
        return int(self._ends[degree])

    def _states(self) -> tuple[Integers, Integers]:
        """The lab state and the body state of each unknown."""
        lab, partner = ranges(self._partners)
        return lab, self._body_basis.starts[self._lab_basis.degree[lab]] + partner

    def lattice(self) -> tuple[Integers, Integers]:
        """(l, |m|, |n|) of each unknown, and how far the equations couple along each."""
        lab, body = self._states()
        points = np.array(
            [self._lab_basis.degree[lab], self._lab_basis.order[lab], self._body_basis.order[body]]
        )
        return points, np.array([2, self.lab.reach, 2])

    def _turning(self, basis: Basis) -> sparse.csr_array:
        """The body factor of the strain's term."""
        axes = self.body.axes
        pairs = axes[NEXT, :, None] * axes[LAST, None, :]
        return sum(
            -coupling * (basis.generator(axis) @ basis.coupling((pair + pair.T) / 2))
            for coupling, axis, pair in zip(self.body.shape.coupling, axes, pairs, strict=True)
        )

    def _diffusion(self, basis: Basis) -> sparse.csr_array:
        rates, generators = (
            self.body.shape.diffusivity(self.peclet),
            map(basis.generator, self.body.axes),
        )
        return sum(rate * (g @ g) for rate, g in zip(rates, generators, strict=True))

    def _terms(self, poll: Callable[[], None]) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """The lab and body factors of the spin, the strain and the diffusion."""
        lab, body = self._lab_basis, self._body_basis
        spin = lab.operator(lambda basis: basis.generator(self.lab.spin), poll)
        strain = lab.operator(lambda basis: basis.coupling(self.lab.strain), poll)
        damping = body.operator(self._diffusion, poll) - self._absorber()
        return [
            (spin, sparse.csr_array(sparse.identity(len(body.degree)))),
            (strain, body.operator(self._turning, poll)),
            (sparse.csr_array(sparse.identity(len(lab.degree))), damping),
        ]

    def _absorber(self) -> sparse.csr_array:
        """Damping of the last few degrees, which vanishes as the cut-off rises.

        A triaxial particle's flow draws the density into ever finer folds. A bare cut-off
        reflects them, and the averages then swing with the degree.
        """
        rate = 0 if self.body.is_spheroid else self.lab.strain_rate * self.body.largest_coupling
        profile = (self._body_basis.degree / self.degree) ** _ABSORBER_POWER
        return sparse.csr_array(sparse.diags(rate * profile))

    def matrix(self, poll: Callable[[], None]) -> sparse.csr_array:
        lab_states, body_states = self._states()
        body_degree = self._body_basis.degree
        body_place = np.arange(len(body_degree)) - self._body_basis.starts[body_degree]
        first_unknown = np.cumsum(self._partners) - self._partners
        terms = []
        for lab_factor, body_factor in self._terms(poll):
            # Row 5 b + 2 + jump holds the entries of body state b that change l by jump.
            entries = body_factor.tocoo()
            jump = body_degree[entries.col] - body_degree[entries.row]
            by_jump = sparse.csr_array(
                (entries.data, (5 * entries.row + 2 + jump, body_place[entries.col])),
                shape=(5 * len(body_degree), len(body_degree)),
            )
            terms.append((lab_factor, by_jump))
        slabs = []
        for top in range(0, len(lab_states), _ROWS_AT_ONCE):
            poll()
            lab, body = (states[top : top + _ROWS_AT_ONCE] for states in (lab_states, body_states))
            parts = []
            for lab_factor, by_jump in terms:
                left = lab_factor[lab].tocoo()
                jump = self._lab_basis.degree[left.col] - body_degree[body[left.row]]
                right = by_jump[5 * body[left.row] + 2 + jump].tocoo()
                columns = first_unknown[left.col[right.row]] + right.col
                places = left.row[right.row].astype(np.int32), columns.astype(np.int32)
                parts.append(
                    sparse.csr_array(
                        (left.data[right.row] * right.data, places),
                        shape=(len(lab), len(lab_states)),
                    )
                )
            slabs.append(sum(parts))
        return sparse.csr_array(sparse.vstack(slabs, format="csr"))

    def moments(self, solution: Array, degree: int) -> tuple[Complex, Complex] | None:
        """A and B in Mˡ = A B†, in the solver's frames; None if symmetry makes Mˡ zero."""
        rows, columns = self._lab_basis.counts[degree], self._body_basis.counts[degree]
        if not rows * columns:
            return None
        block = solution[self._ends[degree] - rows * columns : self._ends[degree]]
        return (
            self._lab_basis.expand(degree, block.reshape(rows, columns)),
            self._body_basis.expand(degree, np.eye(columns)),
        )
