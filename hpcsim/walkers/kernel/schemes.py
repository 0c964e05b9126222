"""The time steps, for a tile of walkers at once.

`q` is a quaternion and `generator` an SFC64 state, both as tuples of lanes. `table` holds the
rows of `coefficients`, with a column for each of the tile's walkers.
"""

from collections.abc import Callable
from typing import Any

from hpcsim.jit import inlined
from hpcsim.physics import Array
from hpcsim.physics.formulas import Components, add_turn, dot, fma
from hpcsim.walkers.kernel.coefficients import CUBIC, GRADIENT, HALF_KICK, KICK, TURN
from hpcsim.walkers.kernel.lanes import constant_like, halves, inverse_sqrt, load, signed_like
from hpcsim.walkers.kernel.runge_kutta import STRIDES
from hpcsim.walkers.kernel.sfc64 import sfc64
from hpcsim.walkers.kernel.variant import Variant


@inlined
def scaled_sum(factor: Any, a: Components, b: Components) -> Components:
    return (
        fma(factor, a[0], b[0]),
        fma(factor, a[1], b[1]),
        fma(factor, a[2], b[2]),
        fma(factor, a[3], b[3]),
    )


@inlined
def squared_norm(q: Components) -> Any:
    w, x, y, z = q
    return fma(w, w, x * x) + fma(y, y, z * z)


@inlined
def bell(bits: Any, amplitude: Any) -> Any:
    """A symmetric random number with a Gaussian's kurtosis, from the top 21 of 32 bits."""
    # Setting the next bit centres the 2²¹ values on zero exactly.
    u = signed_like((bits & 0xFFFFF800) | 0x400, amplitude)
    return fma(u * u, CUBIC * 2.0**-93, 2.0**-31) * (u * amplitude)


@inlined
def noise(generator: Components, amplitudes: Components) -> tuple[Components, Components]:
    """The three components of a kick, from one 64-bit word."""
    word, generator = sfc64(generator)
    low, high = halves(word)
    spare = (low << 21) | ((high & 0x7FF) << 10)
    kick = bell(low, amplitudes[0]), bell(high, amplitudes[1]), bell(spare, amplitudes[2])
    return kick, generator


@inlined
def stretch(gradient: Components, n: Components) -> Components:
    xx, yy, yz, zx, xy = gradient[0], gradient[1], gradient[2], gradient[3], gradient[4]
    return dot((xx, xy, zx), n), dot((xy, yy, yz), n), fma(zx, n[0], yz * n[1])


@inlined
def any_turn(q: Components, gradient: Components, c: Components) -> Components:
    """ω δt/2 in any flow. `gradient` is as from `coefficients.kernel_gradient`."""
    w, x, y, z = q
    xy, xz, yz = x * y, x * z, y * z
    vector_part = fma(x, x, fma(y, y, z * z))
    norm = fma(w, w, vector_part)
    diagonal = fma(0.5, norm, -vector_part)
    # Half of each body axis.
    n1 = fma(x, x, diagonal), fma(w, z, xy), fma(-w, y, xz)
    n2 = fma(-w, z, xy), fma(y, y, diagonal), fma(w, x, yz)
    n3 = fma(w, y, xz), fma(-w, x, yz), fma(z, z, diagonal)
    stretched2, stretched3 = stretch(gradient, n2), stretch(gradient, n3)
    # The extra |q|² gives both terms degree four, as in simple shear.
    spin, weight = (gradient[5], gradient[6], gradient[7]), c[3] * norm
    return (
        fma(c[0], dot(n2, stretched3), weight * dot(spin, n1)),
        fma(c[1], dot(n1, stretched3), weight * dot(spin, n2)),
        fma(c[2], dot(n1, stretched2), weight * dot(spin, n3)),
    )


def table_readers(width: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    @inlined
    def three(table: Array, row: int) -> Components:
        return load(table, row, width), load(table, row + 1, width), load(table, row + 2, width)

    @inlined
    def six(table: Array, row: int) -> Components:
        return three(table, row) + three(table, row + 3)

    return three, six


def make_advance(variant: Variant) -> Callable[..., Any]:
    """`advance(q, generator, table, steps)`, which returns the new `q` and `generator`."""
    three, six = table_readers(variant.width)
    gentle = variant.gentle

    @inlined
    def normalised(q: Components) -> Components:
        norm = squared_norm(q)
        factor = fma(-0.5, norm, 1.5) if gentle else inverse_sqrt(norm)
        return q[0] * factor, q[1] * factor, q[2] * factor, q[3] * factor

    @inlined
    def shear_turn(q: Components, table: Array, stage: int) -> Components:
        """ω δt/2 in simple shear, from the x and y components of the axes alone."""
        w, x, y, z = q
        ww_less_zz, xx_less_yy, xy = fma(w, w, -(z * z)), fma(x, x, -(y * y)), x * y
        x1, x2, x3 = ww_less_zz + xx_less_yy, fma(-w, z, xy), fma(w, y, x * z)
        y1, y2, y3 = fma(w, z, xy), ww_less_zz - xx_less_yy, fma(-w, x, y * z)
        c = six(table, TURN + 6 * stage)
        return (
            fma(c[0] * x3, y2, c[1] * x2 * y3),
            fma(c[2] * x1, y3, c[3] * x3 * y1),
            fma(c[4] * x2, y1, c[5] * x1 * y2),
        )

    @inlined
    def general_turn(q: Components, table: Array, stage: int) -> Components:
        return any_turn(
            q, six(table, GRADIENT) + three(table, GRADIENT + 5)[1:], six(table, TURN + 6 * stage)
        )

    turn = shear_turn if variant.shear else general_turn

    @inlined
    def stage(q: Components, slope: Components, table: Array, index: int) -> Components:
        slope = add_turn(slope, q, turn(q, table, index))
        return scaled_sum(STRIDES[index], slope, q), slope

    @inlined
    def jeffery_step(q: Components, table: Array) -> Components:
        # −0.0 is the one number whose addition the compiler may drop.
        zero = constant_like(-0.0, q[0])
        q, slope = stage(q, (zero, zero, zero, zero), table, 0)
        q, slope = stage(q, slope, table, 1)
        q, slope = stage(q, slope, table, 2)
        q, slope = stage(q, slope, table, 3)
        q, slope = stage(q, slope, table, 4)
        return stage(q, slope, table, 5)[0]

    @inlined
    def kick(q: Components, generator: Components, amplitudes: Components) -> Components:
        v, generator = noise(generator, amplitudes)
        return normalised(add_turn(q, q, v)), generator

    @inlined
    def rk4_split(q: Components, generator: Components, table: Array, steps: int) -> Components:
        """Strang splitting of Jeffery's motion and diffusion: weak order two, four without noise.

        The half kicks that meet between two steps are drawn as one.
        """
        q, generator = kick(q, generator, three(table, HALF_KICK))
        for left in range(steps, 0, -1):
            q = jeffery_step(q, table)
            q, generator = kick(q, generator, three(table, KICK if left > 1 else HALF_KICK))
        return q, generator

    @inlined
    def euler_maruyama(
        q: Components, generator: Components, table: Array, steps: int
    ) -> Components:
        """q ← q + q ⊗ (ω δt + ξ)/2, of weak order one. Normalising supplies the Itô drift."""
        for _ in range(steps):
            v, generator = noise(generator, three(table, KICK))
            drift = turn(q, table, 0)
            q = normalised(add_turn(q, q, (drift[0] + v[0], drift[1] + v[1], drift[2] + v[2])))
        return q, generator

    return rk4_split if variant.scheme == "rk4-split" else euler_maruyama
