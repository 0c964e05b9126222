# Does η level off in Pe? `make plateau` runs and draws this, in minutes.
particle:
  lambda: 10
  kappa: [1, 2, 5, 8, 10]
peclet: [100, 300, 1000, 3000, 1e4, 3e4, 1e5]
realizations: 128
target_error: 0.15%
duration: 1.5e8
