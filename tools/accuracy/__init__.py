"""Studies of accuracy, which compare answers and their errors with something more exact.

`python -m benchmarks NAME` runs one. docs/numerics/validation.md quotes what they find.

- step_error, default_accuracy, orbit_drift: the error that the walkers' step causes.
- cross_check: the walkers against the solver.
- solver_errors, transient_errors, sample_errors: the solver's `_err` against its true error.
- fit_coverage: how often the errors of a fit cover the truth.
- islands: how the walkers are shared among the noise-free orbits as the noise weakens.
- orbits: no study itself, but the theory that turns a drift across orbits into an error in η.
"""
