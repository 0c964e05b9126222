# Intrinsic viscosity from rods to disks at λ = 10: the right panel of the paper's figure.
particle:
  lambda: 10
  kappa: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
peclet: [2000, 3000]
realizations: 200
duration: 5e5
