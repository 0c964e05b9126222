# The two orientation distributions of the paper. Draw them with postprocess/distributions.py.
particle:
  lambda: 10
  kappa: [2, 5]
peclet: 200
distribution: true
