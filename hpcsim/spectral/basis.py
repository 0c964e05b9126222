"""Angular-momentum algebra, and the real bases in which the solver's matrices are written.

Wigner's functions are taken in the Euler angles of the paper, with rows m = −l … l:

    Dˡ(R) = exp(−iφ J_z) exp(−iθ J_x) exp(−iψ J_z).

Each of the two indices of Dˡ_mn, the lab's and the body's, has its own `Basis` of real
combinations of the states |l, m⟩.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import factorial, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from hpcsim.model import Array
from hpcsim.spectral.frames import Symmetry

Integers = NDArray[np.intp]
Complex = NDArray[np.complex128]
# Called several times a second during long work. It may raise to interrupt.
Poll = Callable[[], None]

_STATES_AT_ONCE = 50_000


def _raising(degree: Integers | int, order: Integers) -> Array:
    """Return the matrix element ⟨l, m + 1| J₊ |l, m⟩ of the raising operator."""
    return np.sqrt((degree - order) * (degree + order + 1.0))


def _falling(x: Array, factors: int) -> Any:
    """Return the falling factorial x (x − 1) …, with so many factors."""
    return prod(x - step for step in range(factors))


def clebsch_gordan(degree: Integers, order: Integers, jump: int, shift: int) -> Array:
    """Return the Clebsch–Gordan coefficients ⟨l m; 2 shift | l + jump, m + shift⟩.

    Those states must exist, with 2l + jump ≥ 2. This is Racah's sum with the large factorials
    cancelled, so it holds at any degree.
    """
    below, above = (degree - order).astype(float), (degree + order).astype(float)
    total = np.zeros(len(degree))
    for k in range(max(0, shift - jump), min(2 - jump, 2 + shift) + 1):
        counts = k, jump - shift + k, 2 - jump - k, 2 + shift - k
        tops = below, below + jump - shift, above, above + jump + shift
        square = prod(map(_falling, tops, counts))
        total += (-1) ** k / prod(map(factorial, counts)) * np.sqrt(square)
    small = prod(map(factorial, (2 + jump, 2 - jump, 2 + shift, 2 - shift)))
    return total * np.sqrt(small * (2 * (degree + jump) + 1) / _falling(2.0 * degree + jump + 3, 5))


def _spherical_components(tensor: Array) -> dict[int, complex]:
    """Return the components T : Y_μ of a symmetric tensor T, by μ.

    The Y_μ are the orthonormal traceless tensors that turn as |2, μ⟩.
    """
    up, axis = -np.array([1, 1j, 0]) / np.sqrt(2), np.array([0, 0, 1])
    two, one = up @ tensor @ up, np.sqrt(2) * (up @ tensor @ axis)
    zero = (3 * tensor[2, 2] - np.trace(tensor)) / np.sqrt(6)
    return {2: two, 1: one, 0: zero, -1: -one.conjugate(), -2: two.conjugate()}


def x_eigenvectors(degree: int) -> Array:
    """Return the eigenvectors of J_x, as the columns of V in J_x = V diag(−l … l) Vᵀ."""
    off_diagonal = _raising(degree, np.arange(-degree, degree)) / 2
    return eigh_tridiagonal(np.zeros(2 * degree + 1), off_diagonal)[1]


def rotate(eigenvectors: Array, angles: tuple[float, float, float], states: Complex) -> Complex:
    """Multiply the columns `states` by Dˡ(φ, θ, ψ), given `x_eigenvectors(l)`."""
    orders = np.arange(len(states)) - len(states) // 2
    phi, theta, psi = np.exp(-1j * np.multiply.outer(angles, orders))[..., None]
    tilted = theta * real_product(eigenvectors.T, psi * states)
    return phi * real_product(eigenvectors, tilted)


def real_product(matrix: Array, columns: Complex) -> Complex:
    """Return matrix @ columns, without making a complex copy of the real matrix."""
    return (matrix @ np.ascontiguousarray(columns).view(float)).view(complex)


def carry_on() -> None:
    """Do nothing. This is the poll that never interrupts."""


def ranges(counts: Integers) -> tuple[Integers, Integers]:
    """List all pairs (i, j) with 0 ≤ j < counts[i], as an array of i and an array of j."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def shared_pattern(matrices: Sequence[sparse.csr_array]) -> tuple[Integers, Integers, Array]:
    """Find the rows and columns at which any of the matrices has an entry.

    The third result holds the values there, with the shape (matrix, entry).
    """
    entries, width = [matrix.tocoo() for matrix in matrices], matrices[0].shape[1]
    flat = np.concatenate([entry.row.astype(np.intp) * width + entry.col for entry in entries])
    places, positions = np.unique(flat, return_inverse=True)
    owners = np.repeat(np.arange(len(entries)), [entry.nnz for entry in entries])
    table = np.zeros((len(entries), len(places)))
    table[owners, positions] = np.concatenate([entry.data for entry in entries])
    return places // width, places % width, table


class Basis:
    """The states of the given degrees, with |m| ≤ max_order, that have a symmetry.

    Half a turn about y takes |l, m⟩ to (−1)^(l−m) |l, −m⟩. The basis holds the sum of the two and
    i times their difference, which makes every operator real. It is sorted by degree.

    Operators are formed on the plain states, the "full" space, and then restricted.
    """

    def __init__(self, degrees: Integers, max_order: int, symmetry: Symmetry) -> None:
        self._degrees, self._max_order, self._symmetry = degrees, max_order, symmetry
        max_order = 0 if symmetry.any_turn_z else max_order
        # Products of operators pass through one order more.
        self._reach = np.full(degrees[-1] + 3, -1)
        self._reach[degrees] = np.minimum(degrees, max_order + 1)
        widths = np.maximum(2 * self._reach + 1, 0)
        self._centre = np.cumsum(widths) - widths + self._reach
        self.full_degree, position = ranges(widths)
        self.full_order = position - self._reach[self.full_degree]

        degree, order = self.full_degree, self.full_order
        is_difference = np.where(order == 0, degree % 2 == 1, order < 0)
        kept = abs(order) <= max_order
        if symmetry.half_turn_y:
            kept &= ~is_difference
        if symmetry.half_turn_z:
            kept &= order % 2 == 0
        self.degree, self.order = degree[kept], abs(order[kept])
        self._is_difference = is_difference[kept]
        self.counts = np.bincount(self.degree, minlength=degrees[-1] + 1)
        self.starts = np.cumsum(self.counts) - self.counts

    @cached_property
    def _embedding(self) -> sparse.csr_array:
        """The matrix whose columns are this basis's states in the full space."""
        weight = np.where(self.order == 0, 0.5, np.sqrt(0.5)) * np.where(self._is_difference, 1j, 1)
        sign = 1 - 2 * ((self.degree - self.order + self._is_difference) % 2)
        centre = self._centre[self.degree]
        rows = np.concatenate([centre + self.order, centre - self.order])
        columns = np.tile(np.arange(len(centre)), 2)
        return sparse.csr_array(
            (np.concatenate([weight, sign * weight]), (rows, columns)),
            shape=(len(self.full_degree), len(centre)),
        )

    def part(self, lowest: int, highest: int) -> "Basis":
        """Return the basis of the states whose degree is in this closed range."""
        degrees = self._degrees[(lowest <= self._degrees) & (self._degrees <= highest)]
        return Basis(degrees, self._max_order, self._symmetry)

    def expand(self, degree: int, coefficients: Array) -> Complex:
        """Turn columns of coefficients of one degree's states into components m = −l … l."""
        part = self.part(degree, degree)
        states = np.zeros((2 * degree + 1, coefficients.shape[1]), complex)
        states[degree + part.full_order] = part._embedding @ coefficients
        return states

    def operator(
        self, build: Callable[["Basis"], sparse.csr_array], poll: Poll
    ) -> sparse.csr_array:
        """Restrict to this basis an operator that `build` forms on a basis's full space.

        The operator may change the degree by 2 at most. It is built a few degrees at a time,
        which bounds the memory and the time between polls.
        """
        slab = np.cumsum(2 * self._reach[self._degrees] + 1) // _STATES_AT_ONCE
        blocks = []
        for degrees in np.split(self._degrees, np.flatnonzero(np.diff(slab)) + 1):
            poll()
            lowest, highest = degrees[0], degrees[-1]
            part = self.part(lowest - 2, highest + 2) if slab[-1] else self
            rows = part._embedding[:, (lowest <= part.degree) & (part.degree <= highest)]
            block = sparse.csr_array((rows.conj().T @ build(part) @ part._embedding).real)
            block.eliminate_zeros()
            columns = block.indices + self.starts[part._degrees[0]]
            shape = block.shape[0], len(self.degree)
            blocks.append(sparse.csr_array((block.data, columns, block.indptr), shape))
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))

    def _links(self, jump: int, shift: int) -> tuple[Integers, Integers]:
        """Find each |l, m⟩ that has a partner |l + jump, m + shift⟩, and return both places."""
        degree, order = self.full_degree + jump, self.full_order + shift
        sources = np.flatnonzero((degree >= 0) & (abs(order) <= self._reach[degree]))
        return sources, self._centre[degree[sources]] + order[sources]

    def _full_matrix(self, entries: list[tuple[Complex, Integers, Integers]]) -> sparse.csr_array:
        """Assemble a matrix on the full space from groups of (values, rows, columns)."""
        shape = (len(self.full_degree),) * 2
        if not entries:
            return sparse.csr_array(shape, dtype=complex)
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    def generator(self, axis: Array) -> sparse.csr_array:
        """Return −i axis·J, the generator of turns about an axis, on the full space."""
        lower, upper = self._links(0, 1)
        step = -0.5j * _raising(self.full_degree[lower], self.full_order[lower])
        every = np.arange(len(self.full_order))
        return self._full_matrix(
            [
                (step * (axis[0] - 1j * axis[1]), upper, lower),
                (step * (axis[0] + 1j * axis[1]), lower, upper),
                (-1j * axis[2] * self.full_order, every, every),
            ]
        )

    def bretherton(self, tensor: Array) -> sparse.csr_array:
        """Return this index's factor in the product of Dˡ with the D² of a tensor.

        The strain turns a body through such products. The matrix is on the full space.
        """
        entries = []
        for shift, component in _spherical_components(tensor).items():
            for jump in range(-2, 3) if component else ():
                rows, columns = self._links(jump, shift)
                triangle = 2 * self.full_degree[rows] + jump >= 2
                rows, columns = rows[triangle], columns[triangle]
                values = clebsch_gordan(self.full_degree[rows], self.full_order[rows], jump, shift)
                entries.append((complex(component) * values.astype(complex), rows, columns))
        return self._full_matrix(entries)
