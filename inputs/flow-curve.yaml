# Viscosity and normal stresses from strong to weak noise. For `solve`, or for the walkers.
particle:
  lambda: 5
  kappa: [1, 2, 5]
peclet: {from: 0.01, to: 1000, points: 16, spacing: log}
