"""Jeffery's equations, written component by component so that they can be compiled.

Vectors are tuples and only + − × appear, so the same lines serve numpy arrays, compiled scalar
code and the walkers' SIMD lanes. `jeffery` wraps them for arrays, and is the easier place to
start.

A symmetric tensor is (xx, yy, zz, yz, zx, xy). A quaternion is (w, x, y, z), and turns the lab
axes into the body axes. `axes` are the lab components of n¹, n², n³.
"""

from typing import Any

Number = Any
Components = tuple[Any, ...]


def fma(a: Number, b: Number, c: Number) -> Number:
    """Return a·b + c. In the walkers' kernel this is the only place where roundings are fused."""
    return a * b + c


def dot(a: Components, b: Components) -> Number:
    return fma(a[0], b[0], fma(a[1], b[1], a[2] * b[2]))


def body_axes(q: Components) -> Components:
    """Return the lab components of n¹, n², n³ at the quaternion q, each times |q|²."""
    w, x, y, z = q
    w2, x2, y2 = w + w, x + x, y + y
    ww_less_zz, xx_less_yy = fma(w, w, -(z * z)), fma(x, x, -(y * y))
    xy, xz, yz = x2 * y, x2 * z, y2 * z
    return (
        (ww_less_zz + xx_less_yy, fma(w2, z, xy), fma(-w2, y, xz)),
        (fma(-w2, z, xy), ww_less_zz - xx_less_yy, fma(w2, x, yz)),
        (fma(w2, y, xz), fma(-w2, x, yz), fma(w, w, z * z) - fma(x, x, y * y)),
    )


def contract(tensor: Components, v: Components) -> Components:
    """Return the vector T·v, for a symmetric tensor T."""
    xx, yy, zz, yz, zx, xy = tensor
    return dot((xx, xy, zx), v), dot((xy, yy, yz), v), dot((zx, yz, zz), v)


def project(tensor: Components, axes: Components) -> Components:
    """Return the components of a symmetric tensor along three orthonormal axes."""
    a, b, c = axes
    ta, tb, tc = contract(tensor, a), contract(tensor, b), contract(tensor, c)
    return dot(a, ta), dot(b, tb), dot(c, tc), dot(b, tc), dot(a, tc), dot(a, tb)


def dyad(n: Components) -> Components:
    """Return the symmetric tensor nn."""
    x, y, z = n
    return x * x, y * y, z * z, y * z, z * x, x * y


def jeffery_rate(
    axes: Components, bretherton: Components, strain: Components, spin: Components
) -> Components:
    """Return the body components of Jeffery's angular velocity, ω_i = Ω_i + B_i E_jk.

    The `strain` E and the `spin` Ω are given in lab components.
    """
    body_strain = project(strain, axes)
    return (
        fma(bretherton[0], body_strain[3], dot(spin, axes[0])),
        fma(bretherton[1], body_strain[4], dot(spin, axes[1])),
        fma(bretherton[2], body_strain[5], dot(spin, axes[2])),
    )


def lab_stresslet(
    axes: Components, body_strain: Components, normal: Components, shear: Components
) -> Components:
    """Return the lab components of a torque-free particle's stresslet.

    Along the particle's axes it is S_ii = 3 c_i E_ii − Σ_m c_m E_mm and S_jk = t_i E_jk, where
    `normal` has the c_i and `shear` the t_i.
    """
    d1, d2, d3 = normal[0] * body_strain[0], normal[1] * body_strain[1], normal[2] * body_strain[2]
    first, second = d1 - d2, d2 - d3
    third = d3 - d1
    body = (
        first - third,
        second - first,
        third - second,
        shear[0] * body_strain[3],
        shear[1] * body_strain[4],
        shear[2] * body_strain[5],
    )
    # The columns of the orientation matrix are the lab's axes as the body sees them.
    a, b, c = axes
    return project(body, ((a[0], b[0], c[0]), (a[1], b[1], c[1]), (a[2], b[2], c[2])))


def add_turn(base: Components, q: Components, v: Components) -> Components:
    """Add to `base` the quaternion product q ⊗ (0, v).

    With v = ω δt/2 in body components, the product is the change of q in the time δt. This is
    the paper's equation dq/dt = Gᵀ·ω/2, from its appendix on quaternions.
    """
    w, x, y, z = q
    a, b, c = v
    return (
        fma(-z, c, fma(-y, b, fma(-x, a, base[0]))),
        fma(y, c, fma(-z, b, fma(w, a, base[1]))),
        fma(-x, c, fma(w, b, fma(z, a, base[2]))),
        fma(w, c, fma(x, b, fma(-y, a, base[3]))),
    )
