"""The walkers: independent particles that follow the Langevin equation of the paper.

A particle's orientation is a unit quaternion q. In a short time δt it turns through the angle

    δθ_α = ω_α δt + √(2 D_α δt) ξ_α

about each of its own axes n^α. Here ω = Ω + K⁻¹·H:E is Jeffery's angular velocity, D = K⁻¹/Pe are
the rotational diffusivities, and the ξ_α are independent random numbers of mean 0 and variance 1.
With the 3 × 4 matrix G(q) of the paper's appendix on quaternions, the step is

    q ← q + ½ Gᵀ δθ,    q ← q/|q|.

The change of q then has the mean and the covariance that the paper gives,

    ⟨δq⟩ = ½ Gᵀ ω δt − ¼ (tr D) q δt,    ⟨δq δqᵀ⟩ = ½ Gᵀ D G δt,

in which normalising supplies the second term of the mean, the spurious drift. `langevin_step` is
this step in plain numpy. The compiled kernel takes the same step in the scheme `euler-maruyama`,
and solves the same equation with far longer steps in the default scheme, `rk4-split`.

The files, in the order in which a run uses them:

- `plan` chooses the step, the duration and the sampling, with the rules of `accuracy`.
- `ensemble` holds the walkers' state and their sums.
- `runner` hands walkers to the compiled `kernel`, in the arrays that `kernel_data` lays out.
  `binning` counts their orientations in the cells of a grid.
- `answer` turns the sums into moments, with error bars from `statistics`, the Brownian stress from
  `brownian`, a bound on the step's error from `bias`, and caveats from `warnings`.

Nothing here knows of MPI or of result files.
"""

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.flow import Flow
from hpcsim.model.jeffery import angular_velocity, matrix_from_quaternion


def langevin_step(body: Body, flow: Flow, peclet: float, q: Array, dt: float, xi: Array) -> Array:
    """Advance the quaternions `q` (..., 4) by one step `dt`, with the noise `xi` (..., 3)."""
    omega = angular_velocity(body, flow, matrix_from_quaternion(q))
    angles = omega * dt + np.sqrt(2 * body.diffusivity(peclet) * dt) * xi
    q = q + quaternion_change(q, angles)
    return q / np.linalg.norm(q, axis=-1, keepdims=True)


def quaternion_change(q: Array, angles: Array) -> Array:
    """Return ½ Gᵀ δθ, the change of `q` in a turn through small `angles` about the body axes."""
    w, x, y, z = np.moveaxis(q, -1, 0)
    g = np.array([[-x, w, z, -y], [-y, -z, w, x], [-z, y, -x, w]])
    return np.einsum("ai...,...a->...i", g, angles) / 2
