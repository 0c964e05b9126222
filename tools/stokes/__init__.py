"""Boundary elements for the Stokes flow round a particle, which make hpcsim's tables of shapes.

    python -m tools.stokes solve cuboid 10 2    # one shape, beside what is shipped
    python -m tools.stokes tabulate             # rewrite hpcsim/model/shapes.json
    python -m tools.stokes check                # the tables against finer solutions between nodes

docs/numerics/shapes.md describes the method and its accuracy.

- coefficients: what is computed, and how it follows from the resistance to linear flows.
- revolution: the solver for bodies of revolution, with their `outlines` and the kernels of `rings`.
- cuboid: the solver for cuboids.
- tables: writes the tables and measures their error.
"""
