# The two orientation distributions of the paper. Draw them with postprocess/distributions.py.
particle:
  lambda: 10
  kappa: [2, 5]
peclet: 200
distribution: true
# Ten times the paper's sample, so that the least likely cells are not left empty.
realizations: 2000
duration: 5e5
