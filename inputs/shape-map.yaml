# η over all shapes up to λ = 10, at one Péclet number. For `solve`, or for the walkers.
particle:
  lambda: {from: 1, to: 10, step: 1}
  kappa: {from: 1, to: lambda, points: 7}
peclet: 10
