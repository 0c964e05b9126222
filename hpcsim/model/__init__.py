"""The physics of the problem, and what a method is asked and answers.

The model is that of Almondo, Einarsson, Angilella and Mehlig (arXiv:1705.06997), "the paper", and
the symbols are those of docs/numerics/theory.md. A particle with the axes n¹, n², n³ is in a flow
with the strain rate E and half the vorticity Ω. With (i, j, k) always cyclic, and E_jk = nʲ·E·nᵏ:

    Quantity                   Here                   In the paper       Where
    Jeffery's rate of turning  ω_i = Ω_i + B_i E_jk   ωᴴ = Ω + K⁻¹·H:E   jeffery.angular_velocity
    Rotational diffusivities   D_i = 1/(Pe K_i)       Pe⁻¹ K⁻¹           Body.diffusivity
    Péclet number              Pe = μVγ̇/kT            μ V_p s/kT         timescales.peclet_number
    Stresslet                  S_jk = t_i E_jk, …     S = C:E            jeffery.stresslet
    Intrinsic viscosity        η = ⟨S_xy⟩ in shear    Σ_p;12 / ϕ         Flow.viscosity
    Euler angles               φ, θ, ψ                R(φ, θ, ψ)         jeffery.matrix_from_euler
    An ellipsoid's K, B, t, c  Jeffery's integrals    K, H, Z            shapes.ellipsoid

The Langevin equation that joins the first two is in `walkers`, and the Fokker–Planck equation in
`spectral`.

Times are in units of 1/γ̇, stresses in units of μγ̇, and the particle's volume is 1. The
semi-axes along n¹, n², n³ are in the ratio 1 : κ : λ. An orientation matrix, the paper's R, has
the nⁱ as its rows, so it maps lab components to body components.

- body: the coefficients that describe a particle in Stokes flow.
- shapes: those coefficients for ellipsoids, cylinders, spherocylinders and cuboids.
- flow, protocol: steady flows, and flows that change in time.
- jeffery: a particle's orientation, angular velocity and stresslet, on numpy arrays.
- formulas: the same equations component by component, which the compiled kernels share.
- timescales: how fast a particle diffuses, turns and relaxes.
- sample, quadrature: distributions of sizes, and the few particles that stand for them.
- beam: the mean along a beam, and the few layers that stand for a slit.
- study: what a method is asked.
- moments, grid, caveat: what it answers, as averages, a distribution and warnings.
- maps: the answers at the points of a mesh.
- units: the conversion of lab units to SI.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
