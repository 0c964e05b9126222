"""The Fokker–Planck equation of any body, as sparse matrices on its Wigner moments.

The unknowns are Mˡ = ⟨Dˡ(R)⟩, where the columns of R are the body axes. With G = −iJ, a rotation
at the body rate ω changes Dˡ by Dˡ ω·G. Jeffery's rate has a part from the vorticity Ω and one
from the strain E, with Bretherton's constants B_i. So

    dMˡ/dt = Ω·G Mˡ + Σ_i B_i ⟨E_jk Dˡ⟩ G_i + Mˡ Σ_i D_i G_i².

E_jk is a combination of the D², so the middle term couples l to l − 2 … l + 2. Every term is the
product of a matrix on the lab index, linear in the gradient, and one on the body index, linear
in the B_i or the D_i. Those matrices are built once, and serve every shape, flow and Pe.

`Layout` orders the unknowns, `Pattern` holds the shared matrices, and `Operators` combines them
for one particle.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT, Body
from hpcsim.model.flow import Flow
from hpcsim.model.jeffery import matrix_from_euler, pack, stresslet
from hpcsim.model.moments import BROWNIAN, HYDRODYNAMIC, LONG_AXIS, MOMENT_COUNT, SHORT_AXIS
from hpcsim.spectral.basis import (
    Basis,
    Complex,
    Integers,
    Poll,
    carry_on,
    ranges,
    rotate,
    shared_pattern,
    x_eigenvectors,
)
from hpcsim.spectral.frames import UNIT_GRADIENTS, BodyFrame, LabFrame, Symmetry

# The stresslet is of fourth order in the body axes.
STRESS_DEGREE = 4
_ABSORBER_POWER = 32
# Larger layouts take much memory, and far longer to solve than to build.
_MOST_UNKNOWNS_KEPT = 25_000
_AXES = np.eye(3)


class Layout:
    """The unknowns up to a degree and a body order, sorted by l, lab state and body state."""

    def __init__(self, lab: Symmetry, body: Symmetry, degree: int, max_order: int) -> None:
        degrees = np.arange(0, degree + 1, 2 if body.any_turn_z else 1)
        self.degree = degree
        self.lab, self.body = Basis(degrees, degree, lab), Basis(degrees, max_order, body)
        self.ends = np.cumsum(self.lab.counts * self.body.counts)
        self._patterns: dict[tuple[int, ...], Pattern] = {}

    def size(self, degree: int) -> int:
        """Count the unknowns up to a degree."""
        return int(self.ends[min(degree, len(self.ends) - 1)])

    def _states(self) -> tuple[Integers, Integers, Integers]:
        """Return each unknown's degree, its lab state, and its body state within the degree."""
        lab, partner = ranges(self.body.counts[self.lab.degree])
        return self.lab.degree[lab], lab, partner

    @cached_property
    def keys(self) -> Integers:
        """Ascending numbers that name the same unknowns at every degree."""
        _, lab, partner = self._states()
        return (lab << 16) + partner

    @cached_property
    def lattice(self) -> Integers:
        """The indices l, |m| and |n| of each unknown, with the shape (3, unknown)."""
        degree, lab, partner = self._states()
        body = self.body.starts[degree] + partner
        return np.array([degree, self.lab.order[lab], self.body.order[body]])

    def pattern(self, present: tuple[int, ...], poll: Poll) -> "Pattern":
        """Return the `Pattern` for these unit gradients, and build it on first use."""
        if present not in self._patterns:
            self._patterns[present] = Pattern(self, present, poll)
        return self._patterns[present]

    def moments(self, state: Array, degree: int) -> tuple[Complex, Complex]:
        """Return the state's Mˡ in the solver's frames, as the factors A and B of A B†.

        The degree must be one that has unknowns.
        """
        rows, columns = self.lab.counts[degree], self.body.counts[degree]
        block = state[self.ends[degree] - rows * columns : self.ends[degree]]
        return (
            self.lab.expand(degree, block.reshape(rows, columns)),
            self.body.expand(degree, np.eye(columns)),
        )


_kept_layout = lru_cache(maxsize=48)(Layout)


def _layout_for(lab: Symmetry, body: Symmetry, degree: int, max_order: int) -> Layout:
    """Return a layout, which is shared between cases if it is small."""
    layout = _kept_layout(lab, body, degree, max_order)
    is_small = layout.size(degree) <= _MOST_UNKNOWNS_KEPT
    return layout if is_small else Layout(lab, body, degree, max_order)


def _lab_factor(unit: int, basis: Basis) -> sparse.csr_array:
    """Build the matrix on the lab index for one unit gradient."""
    return basis.generator(_AXES[unit]) if unit < 3 else basis.bretherton(UNIT_GRADIENTS[unit])


def _turning(axis: int, basis: Basis) -> sparse.csr_array:
    """Build the matrix on the body index for the strain's turning about one body axis."""
    pair = np.outer(_AXES[NEXT[axis]], _AXES[LAST[axis]])
    return -(basis.generator(_AXES[axis]) @ basis.bretherton((pair + pair.T) / 2))


def _diffusion(axis: int, basis: Basis) -> sparse.csr_array:
    """Build G_i², the matrix on the body index for diffusion about one body axis."""
    generator = basis.generator(_AXES[axis])
    return generator @ generator


class _Factors:
    """Matrices on one index, the identity first, with their entries sorted by l and its jump."""

    def __init__(
        self, basis: Basis, builders: Sequence[Callable[[Basis], sparse.csr_array]], poll: Poll
    ) -> None:
        identity = sparse.eye_array(len(basis.degree), format="csr")
        matrices = [identity, *(basis.operator(build, poll) for build in builders)]
        rows, columns, table = shared_pattern(matrices)
        # Each degree l has five groups, one for each jump: the group is 5 l + jump + 2.
        groups = 4 * basis.degree[rows] + basis.degree[columns] + 2
        order = np.argsort(groups, kind="stable")
        rows, columns, self.table = rows[order], columns[order], table[:, order]
        self.degree = basis.degree[rows]
        # Positions within the states of their own degree.
        self.places = [
            (index - basis.starts[basis.degree[index]]).astype(np.int32)
            for index in (rows, columns)
        ]
        self.edges = np.searchsorted(groups[order], np.arange(5 * len(basis.counts) + 1)).tolist()


class Pattern:
    """The places of the matrix that some unit gradients and diffusion can fill, for any shape."""

    def __init__(self, layout: Layout, present: tuple[int, ...], poll: Poll) -> None:
        self._lab = lab = _Factors(layout.lab, [partial(_lab_factor, u) for u in present], poll)
        builders = [partial(build, axis) for build in (_turning, _diffusion) for axis in range(3)]
        self._body = body = _Factors(layout.body, builders, poll)
        self._is_spin = np.array(present, dtype=int) < 3
        counts = np.diff(lab.edges) * np.diff(body.edges)
        ends = np.cumsum(counts).tolist()
        self.places = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.int32)
        self._blocks = []
        firsts = layout.ends - layout.lab.counts * layout.body.counts
        # Each lab entry pairs with each body entry between the same two degrees.
        for group in np.flatnonzero(counts).tolist():
            poll()
            left, right = (slice(*side.edges[group : group + 2]) for side in (lab, body))
            block = slice(ends[group] - counts[group], ends[group])
            self._blocks.append((left, right, block))
            degrees = group // 5, group // 5 + group % 5 - 2
            for index, degree in enumerate(degrees):
                starts = firsts[degree] + layout.body.counts[degree] * lab.places[index][left]
                self.places[index][block] = np.add.outer(starts, body.places[index][right]).ravel()

    def values(
        self, amounts: Array, bretherton: Array, diffusivity: Array, damping: Array
    ) -> Array:
        """Compute the matrix's entries at `places`, for one gradient and one body.

        `damping` is an added rate of decay for each degree.
        """
        lab, body = self._lab.table, self._body.table
        # The lab's rows are the identity and the unit gradients. The body's are the identity,
        # the turning about three axes, and the diffusion about them.
        spin = amounts * self._is_spin
        decay = diffusivity @ body[4:] - damping[self._body.degree] * body[0]
        left = np.column_stack([spin @ lab[1:], (amounts - spin) @ lab[1:], lab[0]])
        right = np.array([body[0], bretherton @ body[1:4], decay])
        values = np.empty(len(self.places[0]))
        for rows, columns, block in self._blocks:
            values[block] = (left[rows] @ right[:, columns]).ravel()
        return values


class Operators:
    """One particle's equations up to a degree: dx/dt = (flow(gradient) + diffusion / Pe) x.

    x is real and sorted by degree. x[0] is always 1, and in isotropy the rest is 0. Gradients and
    moments are in the user's axes; gradients are combinations of those that `lab` was made for.
    `poll` is called while large operators are built, and may raise. A bound on Pe times the strain
    rate, as `strength`, can save unknowns.
    """

    def __init__(
        self,
        body: Body,
        lab: LabFrame,
        degree: int,
        poll: Poll = carry_on,
        strength: float = np.inf,
    ) -> None:
        self.body, self.lab, self.degree, self._poll = body, lab, degree, poll
        self.frame = body_frame = BodyFrame(body)
        self.layout = _layout_for(
            lab.symmetry, body_frame.symmetry, degree, body_frame.max_order(degree, strength)
        )
        self.size = self.layout.size(degree)

    @property
    def pattern(self) -> Pattern:
        return self.layout.pattern(self.lab.present, self._poll)

    def isotropic(self) -> Array:
        """Return the state in which all orientations are equally likely."""
        return np.eye(1, self.size)[0]

    def resized(self, state: Array, source: "Operators") -> Array:
        """Cut or pad a state (..., size) of the same particle and frame to this degree."""
        _, here, there = np.intersect1d(self.layout.keys, source.layout.keys, True, True)
        resized = np.zeros((*state.shape[:-1], self.size))
        resized[..., here] = state[..., there]
        return resized

    def entries(self, gradient: Array, noise: float, absorption: float = 0.0) -> Array:
        """Compute flow(gradient) + noise × diffusion − absorption × absorber.

        The result holds the values at the rows and columns of `pattern`.
        """
        order = self.frame.order
        # A cyclic change of the body axes keeps the form of the equations.
        bretherton, mobility = self.body.bretherton[order], 1 / self.body.resistance[order]
        damping = absorption * (np.arange(self.degree + 1) / self.degree) ** _ABSORBER_POWER
        return self.pattern.values(
            self.lab.amounts(gradient), bretherton, noise * mobility, damping
        )

    def matrix(self, gradient: Array, noise: float, absorption: float = 0.0) -> sparse.csr_array:
        """Return the `entries` as a sparse matrix."""
        values = self.entries(gradient, noise, absorption)
        matrix = sparse.csr_array((values, self.pattern.places), shape=(self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def flow(self, gradient: Array) -> sparse.csr_array:
        """Return the matrix of the flow alone, without diffusion or damping."""
        return self.matrix(gradient, 0.0)

    @cached_property
    def diffusion(self) -> sparse.csr_array:
        """The diffusion operator at Pe = 1. It mixes no degrees, and a spheroid's is diagonal."""
        return self.matrix(np.zeros((3, 3)), 1.0)

    def absorption(self, gradient: Array) -> float:
        """Choose the rate at which to damp the last few degrees.

        A triaxial particle's flow draws the density into ever finer folds. A bare cut-off
        reflects them, and the averages then swing with the degree. The damping goes as (l/L)³²,
        so its effect vanishes as L rises.
        """
        strain_rate = np.linalg.norm(gradient + gradient.T) / np.sqrt(2)
        return 0.0 if self.frame.is_spheroid else float(strain_rate * self.frame.largest_bretherton)

    def moment_map(self, gradient: Array, peclet: float) -> Array:
        """Build the matrix (24, n) that takes the first n unknowns to the moments.

        It serves any degree from 4 on. Its hydrodynamic rows are linear in the gradient, and its
        Brownian rows in 1/Pe.
        """
        orientations, weights, degrees = _averaging(self.lab.symmetry, self.frame.symmetry)
        orientations = self.frame.axes @ orientations @ self.lab.axes.T
        matrix = np.empty((MOMENT_COUNT, len(degrees)))
        stress = stresslet(self.body, Flow.from_gradient(gradient), orientations)
        matrix[HYDRODYNAMIC] = pack(stress).T @ weights
        for rows, axis in (SHORT_AXIS, orientations[:, 0]), (LONG_AXIS, orientations[:, 2]):
            # The rounding errors of the other degrees would swamp a weak alignment.
            matrix[rows] = pack(axis[:, :, None] * axis[:, None, :]).T @ weights * (degrees == 2)
        b1, b2, b3 = self.body.brownian_weights / peclet
        matrix[BROWNIAN] = (b1 - b2) * matrix[SHORT_AXIS] + (b3 - b2) * matrix[LONG_AXIS]
        return matrix


@cache
def _averaging(lab: Symmetry, body: Symmetry) -> tuple[Array, Array, Array]:
    """Build a quadrature over orientations for the unknowns up to `STRESS_DEGREE`.

    It returns the orientations, their probabilities per unit of each unknown, and the unknowns'
    degrees. The density is Σ (2l + 1) tr(Mˡ† Dˡ), and the rule is exact to twice
    `STRESS_DEGREE`.
    """
    turns = np.linspace(0, 2 * np.pi, 2 * STRESS_DEGREE + 1, endpoint=False)
    cosines, weights = np.polynomial.legendre.leggauss(STRESS_DEGREE + 1)
    angles = np.reshape(np.meshgrid(turns, np.arccos(cosines), turns, indexing="ij"), (3, -1))
    weights = np.tile(np.repeat(weights, len(turns)), len(turns))
    layout = Layout(lab, body, STRESS_DEGREE, STRESS_DEGREE)
    degrees, columns = layout.lattice[0], []
    for degree in np.unique(degrees).tolist():
        vectors, identity = x_eigenvectors(degree), np.eye(2 * degree + 1, dtype=complex)
        functions = np.array([rotate(vectors, tuple(node), identity) for node in angles.T])
        for unit in np.eye(len(degrees))[degrees == degree]:
            left, right = layout.moments(unit, degree)
            columns.append((2 * degree + 1) * np.tensordot(functions, left.conj() @ right.T).real)
    probabilities = np.transpose(columns) * (weights / weights.sum())[:, None]
    return matrix_from_euler(*angles), probabilities, degrees
