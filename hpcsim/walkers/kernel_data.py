"""What the compiled kernel reads and writes, in a form that needs no numba.

A tile is a set of walkers that the kernel advances side by side, one in each lane of its
vectors. This file has the kernel's `Arguments`, the `Variant` for which it is compiled, the
coefficients of its Runge–Kutta method, of Jeffery's angular velocity and of the kicks, and the
two kinds of sums that it adds its samples to: each walker's time blocks, and the `Tally` of a
group of walkers.

The functions `shear_turn`, `general_turn` and those of the time blocks are compiled into the
kernel, and work on plain numbers too.
"""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.compiled.processor import Processor
from hpcsim.errors import InputError
from hpcsim.model import Array
from hpcsim.model.body import LAST, NEXT, Body
from hpcsim.model.flow import Flow
from hpcsim.model.formulas import Components, dot, fma
from hpcsim.model.jeffery import pack
from hpcsim.walkers.brownian import indirect_stresslet

Integers = NDArray[np.int64]
Doubles = NDArray[np.float64]
Words = NDArray[np.uint64]
Reals = NDArray[np.floating]  # in the precision of the kernel's `Variant`

# Walkers in a tile. Every width gives a walker the same bits.
NARROW = 16
WIDE = 32
# The user may choose how many vector registers a tile keeps for each variable.
REGISTERS_VARIABLE = "HPCSIM_TILE_REGISTERS"
MOST_REGISTERS = 8

# A sample has the stresslet, n¹n¹ and n³n³, and may have the indirect Brownian stress's first term.
QUANTITIES, MAX_QUANTITIES = 18, 24
# It may be added to a curve and to a pool.
TALLIES = 2


class Arguments(NamedTuple):
    """The arguments of the kernel, in their order. Its signature is made from these annotations.

    The arrays come first. They must be contiguous, and reach the kernel as bare pointers.
    """

    table: Reals  # [row, lane], from `coefficients`
    orientations: Reals  # [tile, 4, lane], which the kernel advances
    generators: Words  # [tile, 4, lane], likewise
    values: Reals  # [quantity, lane], room for one sample
    sums: Doubles  # [quantity, lane], room for the sums over the open block
    counts: Integers  # [tile, lane], samples taken since the end of a typed burn-in
    rows: Integers  # [tile, lane], each walker's row in the next two, or −1 in an empty lane
    open_sums: Doubles  # [walker, quantity], sums over the block that is not yet full
    block_means: Doubles  # [walker, block, quantity]
    trace: Reals  # [tile, sample, 4, lane], the quaternions, if `tracing`
    occupied: Doubles  # [tile, lane], 1 for a walker and 0 for an empty lane
    scales: Doubles  # [quantity], the factors that bring a sample to the units of a tally
    slots: Integers  # [sample, tally], where in `scratch` a sample is added, or −1
    scratch: Integers  # [slot, quantity, lane], sums on their way to the tallies
    segments: Doubles  # [sample, entry], from `Segments.rows`, if the flow changes
    gradients: Doubles  # [step, stage, entry], room for the gradients of one segment
    tracing: int  # whether to fill `trace`
    has_blocks: int  # whether the walkers keep time blocks of their own
    tallies: int  # how many columns of `slots` are in use
    quantities: int  # in a sample
    tiles: int
    steps: int  # between two samples, in a steady flow
    samples: int  # to take of each walker


@dataclass(frozen=True, order=True)
class Variant:
    """The choices for which a kernel is compiled. Each variant has machine code of its own."""

    scheme: str
    precision: str
    shear: bool  # simple shear along x has a cheaper angular velocity than a general flow
    newton_norm: bool  # a step changes |q| so little that one Newton iteration restores it
    changing: bool = False  # the step and the gradient come from segments
    width: int = NARROW

    @property
    def real(self) -> type[np.floating]:
        return np.float32 if self.precision == "single" else np.float64

    def best_width(self, processor: Processor, walkers: float) -> int:
        """Choose the lanes in a tile, for a rank that has work for so many walkers side by side.

        Several registers' worth hide the latency of each other's instructions, until they spill
        to memory. benchmarks/kernel.py times each number, and `REGISTERS_VARIABLE` chooses one.
        """
        is_single = self.precision == "single"
        lanes = processor.register_bytes // np.dtype(self.real).itemsize
        if registers := _chosen_registers():
            width = registers * lanes
        elif processor.register_bytes == 64:
            # AVX-512 has 32 registers, twice as many as AVX2.
            width = lanes * (3 if is_single and self.shear else 2)
        else:
            width = NARROW if is_single or self.shear else NARROW // 2
        # An empty lane costs as much as a full one.
        return min(width, max(NARROW, int(walkers) // lanes * lanes))


def _chosen_registers() -> int | None:
    """Return the number of registers that the user's environment asks for, if any."""
    if not (text := os.environ.get(REGISTERS_VARIABLE, "").strip()):
        return None
    if text not in map(str, range(1, MOST_REGISTERS + 1)):
        raise InputError(
            f"{REGISTERS_VARIABLE} is {text!r}. Set it to a whole number from 1 to "
            f"{MOST_REGISTERS}, or unset it."
        )
    return int(text)


# A six-stage Runge–Kutta method of order four, in Williamson's low-storage form:
#
#     slope ← CARRY[i] slope + δt f(q),    q ← q + WEIGHT[i] slope.
#
# The eight order conditions leave three of its coefficients free. They are chosen so that a step
# backwards nearly undoes a step forwards in Jeffery's equations. A reversible method does not drift
# across orbits, and that drift is what limits the step at weak noise.
# tools/constants/fit_runge_kutta.py makes the fit.
CARRY = (
    0.0,
    -0.41233460390375093,
    -1.2595008441459625,
    -3.1588384248389834,
    -0.42274709470127037,
    -2.176247865790121,
)
WEIGHT = (
    0.1597280769937312,
    0.4321338452410862,
    0.8418253943885488,
    0.306448459133014,
    0.426808753331166,
    0.08088861095183404,
)

# Dividing the slope by the carries so far saves their multiplications:
# slope ← slope + SLOPE_SCALES[i] δt f(q),  q ← q + STRIDES[i] slope.
_CARRIED = np.cumprod((1.0, *CARRY[1:]))
SLOPE_SCALES = tuple((1 / _CARRIED).tolist())
STRIDES = tuple((WEIGHT * _CARRIED).tolist())
# The share of the step that has passed at each stage.
NODES = (0.0, *np.cumsum(STRIDES * np.cumsum(SLOPE_SCALES))[:-1].tolist())


# Where each entry begins, both in a walker's table and in the row of a segment. In a changing flow
# the segment's entries take the place of the table's.
KICK = 0
HALF_KICK = 3
STRAIN = 6  # for a sample
GRADIENT = 12  # as from `_turning_part`
# In the table.
NORMAL_STRESSLET = 20
SHEAR_STRESSLET = 23
INDIRECT_STRESSLET = 26
TURN = 29  # for each stage, six factors that turn the orientation into ω δt/2
ROWS = TURN + 6 * len(SLOPE_SCALES)
# In a segment, δt × the gradient is GRADIENT + CHANGE × a polynomial in the steps since its middle.
CHANGE = 20
POLYNOMIAL = 28
DEGREE = 5
STEPS = POLYNOMIAL + DEGREE + 1
# A segment that ends in no sample leaves its last half kick to the first of the next.
FIRST_KICK = STEPS + 1
ENDS_IN_KICK = FIRST_KICK + 3
SEGMENT_SIZE = ENDS_IN_KICK + 1
# Segments are short, so that a slice of the work is short wherever it falls.
LONGEST_SEGMENT = 64  # steps
# The shape of the gradients that the kernel works out for a segment.
STAGE_GRADIENTS = LONGEST_SEGMENT, len(SLOPE_SCALES), CHANGE - GRADIENT

# A kick is u (1 + CUBIC u²), with u uniform in (−1, 1). This root of a quartic gives it the
# kurtosis of a Gaussian.
CUBIC = 2.9095674098607645
KICK_VARIANCE = 1 / 3 + 2 * CUBIC / 5 + CUBIC**2 / 7


def _kick(diffusivity: Array, dt: Array | float, scheme: str) -> Array:
    """Return the amplitudes of a kick, the random rotation that stands for diffusion in `dt`.

    The rotation is the quaternion (1, v)/√(1 + v²). To first order ⟨v_i²⟩ = d_i = D_i δt/2. With
    ⟨v_i²⟩ = d_i + 2d_i² + d_j d_k every axis decorrelates at Perrin's rate up to O(δt³), which,
    with Gaussian fourth moments, makes the kick of weak order two.
    """
    d = np.multiply.outer(dt, diffusivity) / 2
    variance = d + 2 * d**2 + d[..., NEXT] * d[..., LAST] if scheme == "rk4-split" else d
    return np.sqrt(variance / KICK_VARIANCE)


def shear_turn(q: Components, c: Components) -> Components:
    """Return Jeffery's angular velocity in simple shear along x, in body components.

        ω_i = (a_j² n^k_x n^j_y − a_k² n^j_x n^k_y) / (a_j² + a_k²),  with i, j, k cyclic.

    This form has no cancellation where a slender particle lingers. `c` is `shear_coefficients`,
    which the kernel's table scales so that the result is ω δt/2.
    """
    w, x, y, z = q
    ww_less_zz, xx_less_yy, xy = fma(w, w, -(z * z)), fma(x, x, -(y * y)), x * y
    # x2, x3, y1 and y3 are half of n²_x, n³_x, n¹_y and n³_y, which saves the doubling.
    x1, x2, x3 = ww_less_zz + xx_less_yy, fma(-w, z, xy), fma(w, y, x * z)
    y1, y2, y3 = fma(w, z, xy), ww_less_zz - xx_less_yy, fma(-w, x, y * z)
    return (
        fma(c[0] * x3, y2, c[1] * x2 * y3),
        fma(c[2] * x1, y3, c[3] * x3 * y1),
        fma(c[4] * x2, y1, c[5] * x1 * y2),
    )


def shear_coefficients(body: Body) -> Array:
    """Return the six coefficients `c` of `shear_turn`, for a unit shear rate."""
    first, second = body.ellipses.T
    shares = np.stack([first, -second]) / (first + second)
    # By these factors the x and y components of n¹, n² and n³ exceed those in `shear_turn`.
    x, y = np.array([1, 2, 2]), np.array([2, 1, 2])
    return (shares * [x[LAST] * y[NEXT], x[NEXT] * y[LAST]]).T.ravel()


def strain_times(strain: Components, n: Components) -> Components:
    """Return E·n, for a strain with no zz component that is given as xx, yy, yz, zx and xy."""
    xx, yy, yz, zx, xy = strain
    return dot((xx, xy, zx), n), dot((xy, yy, yz), n), fma(zx, n[0], yz * n[1])


def general_turn(q: Components, c: Components, strain: Components, spin: Components) -> Components:
    """Return Jeffery's angular velocity ω_i = Ω_i + B_i E_jk in any flow, in body components.

    It takes a sixth fewer operations than `formulas.jeffery_rate`. `strain` and `spin` are from
    `_turning_part`. `c` is `general_coefficients`, scaled as for `shear_turn`.
    """
    w, x, y, z = q
    xy, xz, yz = x * y, x * z, y * z
    vector_part = fma(x, x, fma(y, y, z * z))
    norm = fma(w, w, vector_part)
    diagonal = fma(0.5, norm, -vector_part)
    # Half of each body axis.
    n1 = fma(x, x, diagonal), fma(w, z, xy), fma(-w, y, xz)
    n2 = fma(-w, z, xy), fma(y, y, diagonal), fma(w, x, yz)
    n3 = fma(w, y, xz), fma(-w, x, yz), fma(z, z, diagonal)
    along2, along3 = strain_times(strain, n2), strain_times(strain, n3)
    # The extra |q|² gives both terms degree four, as in `shear_turn`.
    weight = c[3] * norm
    return (
        fma(c[0], dot(n2, along3), weight * dot(spin, n1)),
        fma(c[1], dot(n1, along3), weight * dot(spin, n2)),
        fma(c[2], dot(n1, along2), weight * dot(spin, n3)),
    )


def general_coefficients(body: Body) -> Array:
    """Return the six coefficients `c` of `general_turn`."""
    # That function has half of each axis. The strain meets two axes, and the spin one.
    return np.concatenate([4 * body.bretherton, np.full(3, 2.0)])


def _turning_part(gradient: Array) -> Array:
    """Reduce gradients (..., 3, 3) to the eight numbers (..., 8) that turn a particle.

    They are xx, yy, yz, zx and xy of E − E_zz I, and then Ω. A multiple of the identity turns
    nothing, and the zero that it makes saves work.
    """
    strain = _strain(gradient)
    spin = (gradient[..., LAST, NEXT] - gradient[..., NEXT, LAST]) / 2
    return np.concatenate([strain[..., :2] - strain[..., 2:3], strain[..., 3:], spin], axis=-1)


def _strain(gradient: Array) -> Array:
    return pack(gradient + gradient.swapaxes(-1, -2)) / 2


def coefficients(body: Body, flow: Flow, diffusivity: Array, dt: float, scheme: str) -> Array:
    """Return a walker's column of the kernel's table, with `ROWS` entries.

    In a changing flow, the segments multiply it by their own gradient and step.
    """
    stresslets = [body.normal_stresslet, body.shear_stresslet, indirect_stresslet(body)]
    if rate := flow.xy_shear_rate:
        turn = shear_coefficients(body) * rate
        stresslets = [rate * part for part in stresslets]
    else:
        turn = general_coefficients(body)
    scales = np.array(SLOPE_SCALES) if scheme == "rk4-split" else np.ones(len(SLOPE_SCALES))
    return np.concatenate(
        [
            _kick(diffusivity, dt, scheme),
            _kick(diffusivity, dt / 2, scheme),
            _strain(flow.gradient),
            _turning_part(flow.gradient),
            *stresslets,
            np.outer(scales * dt / 2, turn).ravel(),
        ]
    )


@dataclass(frozen=True)
class Segments:
    """Consecutive pieces of a changing flow. Each is a few equal steps in a smooth gradient."""

    dt: Array
    steps: NDArray[np.int64]
    # The gradient is constant + change × Σ polynomial[n] tⁿ, with t from the middle of the segment.
    constant: Array
    change: Array
    polynomial: Array
    is_sampled: NDArray[np.bool_]
    gradient_at_end: Array
    owed: Array  # the time of diffusion that the segment before has left to this one

    def rows(self, diffusivity: Array, scheme: str) -> Array:
        """Lay the segments out as the kernel reads them, with shape (segment, `SEGMENT_SIZE`)."""
        dt = self.dt
        return np.column_stack(
            [
                _kick(diffusivity, dt, scheme),
                _kick(diffusivity, dt / 2, scheme),
                _strain(self.gradient_at_end),
                _turning_part(self.constant) * dt[:, None],
                _turning_part(self.change) * dt[:, None],
                self.polynomial * np.vander(dt, DEGREE + 1, increasing=True),
                self.steps,
                _kick(diffusivity, self.owed + dt / 2, scheme),
                self.is_sampled,
            ]
        )


# A walker's samples fill time blocks whose length is a power of two. When all `MAX_BLOCKS` are
# full, neighbours merge and the length doubles. The layout depends on the count of samples alone,
# so a run that is extended has the same bits as one that was long from the start.
MAX_BLOCKS = 32


def block_length(count: int) -> int:
    """Samples in each block once `count` have been taken."""
    length = 1
    while length * MAX_BLOCKS <= count:
        length *= 2
    return length


def samples_to_edge(count: int) -> int:
    """Samples left in the open block. During a typed burn-in `count` is negative."""
    if count < 0:
        return -count
    length = block_length(count)
    return length - (count & (length - 1))


def close_block(means: Array, sums: Array, count: int) -> None:
    """Move `sums` into `means[block, quantity]` at the edge that `count` has just reached."""
    if count > 0:
        length = block_length(count - 1)
        block = (count - 1) // length
        for quantity in range(len(sums)):
            means[block, quantity] = sums[quantity] * (1 / length)
        if block == MAX_BLOCKS - 1:
            for block in range(MAX_BLOCKS):
                for quantity in range(len(sums)):
                    means[block, quantity] = (
                        (means[2 * block, quantity] + means[2 * block + 1, quantity]) / 2
                        if 2 * block < MAX_BLOCKS
                        else 0.0
                    )
    for quantity in range(len(sums)):
        sums[quantity] = 0.0


# A term is rounded to 2⁻⁴⁶ of its bound, so that 64 bits hold `MAX_TERMS` of them twice over.
RESOLUTION = 2.0**-46
MAX_TERMS = 2**15
_LOW_BITS = 32


@dataclass
class Tally:
    """Sums of samples over groups of walkers, kept in integers.

    Integer addition is exact, so these sums have the same bits however the walkers were spread
    over ranks and jobs. Realization r belongs to group r mod the number of groups. A slot is a
    recorded time or a time block. The sum in `[slot, quantity, group]` is high × 2³² + low, and
    has `counts[slot, group]` terms.
    """

    high: Integers
    low: Integers
    counts: Integers
    _uncarried: int = 0  # the most terms that any sum has gained since the last `carry`

    @classmethod
    def empty(cls, slots: int, quantities: int, groups: int) -> "Tally":
        high, low = (np.zeros((slots, quantities, groups), np.int64) for _ in range(2))
        return cls(high, low, np.zeros((slots, groups), np.int64))

    def carry(self) -> "Tally":
        """Bring `low` into [0, 2³²), which makes the two parts unique."""
        if self._uncarried:
            self.high += self.low >> _LOW_BITS
            self.low &= 2**_LOW_BITS - 1
            self._uncarried = 0
        return self

    def add(self, slots: Integers, first_group: int, sums: Integers, counts: Integers) -> None:
        """Add `sums[slot, quantity, group]` of at most `MAX_TERMS` terms. `slots` ascend."""
        terms = int(counts.max())
        if self._uncarried + terms > MAX_TERMS:
            self.carry()
        self._uncarried += terms
        size = min(counts.shape[1], self.counts.shape[1] - first_group)
        groups = slice(first_group, first_group + size)
        rows = slice(slots[0], slots[-1] + 1) if slots[-1] - slots[0] < len(slots) else slots
        self.low[rows, : sums.shape[1], groups] += sums[:, :, :size]
        self.counts[rows, groups] += counts[:, :size]

    def add_walkers(
        self, slots: Integers, first: int, values: Array, present: NDArray[np.bool_] | bool = True
    ) -> None:
        """Add `values[walker, slot, quantity]`, in units of the resolution, where `present`.

        The walkers are consecutive from the realization `first`, and at most `MAX_TERMS`.
        """
        groups = self.counts.shape[1]
        present = np.broadcast_to(present, values.shape[:2]) & np.isfinite(values).all(axis=-1)
        terms = np.rint(np.where(present[..., None], values, 0)).astype(np.int64)

        def by_group(array: np.ndarray) -> Integers:
            before, after = first % groups, -(first + len(array)) % groups
            margins = [(before, after)] + [(0, 0)] * (array.ndim - 1)
            rounds = np.pad(array, margins).reshape(-1, groups, *array.shape[1:])
            return np.moveaxis(rounds.sum(axis=0), 0, -1)

        self.add(slots, 0, by_group(terms), by_group(present))

    def __add__(self, other: "Tally") -> "Tally":
        self.carry()
        other.carry()
        total = Tally(self.high + other.high, self.low + other.low, self.counts + other.counts, 1)
        return total.carry()

    def widened(self, groups: int) -> "Tally":
        """The tally with empty groups added, for a run that has gained realizations."""

        def pad(array: Integers) -> Integers:
            return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, groups - array.shape[-1])])

        return Tally(pad(self.carry().high), pad(self.low), pad(self.counts))

    def halved(self) -> "Tally":
        """Return the tally with each two neighbouring slots merged, and the later half empty."""

        def merge(array: Integers) -> Integers:
            return np.concatenate([array[::2] + array[1::2], np.zeros_like(array[::2])])

        return Tally(merge(self.carry().high), merge(self.low), merge(self.counts), 1).carry()

    def sums(self, units: Array) -> Array:
        """Return the sums as floats [group, slot, quantity], given each quantity's value of 1."""
        whole = self.carry().high * 2.0**_LOW_BITS + self.low
        return np.moveaxis(whole, 2, 0) * units[: whole.shape[1]]
