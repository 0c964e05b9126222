# The check on plateau.yaml: κ = 5 again, with half the shortest step that `dt: auto` takes there.
particle:
  lambda: 10
  kappa: 5
peclet: [3e4, 1e5]
dt: 0.275
realizations: 128
target_error: 0.15%
duration: 2e7
seed: 2
