# Intrinsic viscosity from rods to disks at λ = 5: the left panel of the paper's figure.
particle:
  lambda: 5
  kappa: [1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5]
peclet: [500, 1000, 2000]
realizations: 200
duration: 5e5
