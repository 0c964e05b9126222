"""The solver: the Fokker–Planck equation for the orientations, expanded in harmonics.

The density P(R, t) of a particle's orientation R obeys

    ∂P/∂t = −Σ_i 𝓛_i (ω_i P) + Σ_i D_i 𝓛_i² P,

where 𝓛_i is the derivative along a turn about the body axis nⁱ, ω_i is Jeffery's angular velocity
about it, and D_i = 1/(Pe × resistance_i) is the diffusivity. The walkers sample this same density.

P is expanded in Wigner's functions Dˡ(R) up to a degree L, or in spherical harmonics if only one
axis matters. Diffusion mixes no degrees, and ω is quadratic in the axes, so the flow couples l only
to l − 2 … l + 2. The coefficients x therefore obey a sparse linear system,

    dx/dt = (flow + diffusion / Pe) x,    x[0] = 1.

A steady state is its null vector, and a curve is its solution in time. The stress and the alignment
need only the coefficients up to degree 4. L is raised until they meet the tolerance, and their last
changes are reported as their errors.

- `method` takes a case to its answer, and forecasts the time and the size. Start there.
- `closed_forms` has the linear response, and the decay after a flow stops.
- `alignment` finds only the end of a history, quickly, for the points of a mesh.
- `samples` sums over the sizes of a polydisperse sample.
- `refinement` raises the resolution, within a budget of work, time and memory.
- `frames` chooses the lab and body axes that leave the fewest unknowns.
- `basis` has the angular-momentum algebra.
- `operators` builds the system for any body, and `sphere` builds it for a symmetry axis.
- `harmonics` keeps a solution as the distribution of orientations, and makes nodes of it.
- `steady` finds steady states, and `transient` finds curves in time.
"""
