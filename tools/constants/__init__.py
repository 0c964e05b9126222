"""The scripts behind the package's fitted constants.

`python -m benchmarks NAME` runs one. It prints what it finds and changes no file.

- fit_runge_kutta: the coefficients of the walkers' Runge–Kutta method.
- fit_step_rule: the weights of the rule that chooses the walkers' step.
- fit_step_bias: the weights of the bound on that step's bias.
- fit_relaxation: the factors in the estimate of the relaxation time.
- fit_prices: the prices of the solver's counted work.
- solver_stretch: the factor that sets the stretch of the solver's coordinates.
"""
