"""Fits of a card's keys, such as a particle's length, to measured curves and patterns.

A fit minimises χ² = Σ ((data − model)/error)², where the model is the solver's prediction as an
instrument reads it: scale × field^power + offset. In the order of their use, the files are:

- `keys`: the `fit` section of a card.
- `parameters`: the varied keys, as coordinates x of the search.
- `measurements`: the data, from tables to curves in SI units.
- `patterns`: the same for scattering patterns, and the intensity at their pixels.
- `problem`: all of these, read and checked before the search begins.
- `model`: the solver's prediction at x. `lattice` interpolates it where it can.
- `positions`: where data against position lie on a table's path, or in a mesh.
- `objective`: the residuals and χ² at x, the errors of the data, and the descent to a minimum.
- `search`: the choice of starts, and the refinement of the best minimum.
- `intervals`: the errors of the fitted values, and whether the data determine them.
- `checks`: whether the model describes the data, and how much its assumptions matter.
- `job`: a whole fit, spread over the ranks.
- `outcome`: the `Fit` that a user gets, with its report and figure. `saving` writes its files.
"""
