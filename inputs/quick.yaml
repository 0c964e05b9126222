# A first run, over in seconds.
particle:
  lambda: 5
  kappa: [1, 2, 5]
peclet: 100
realizations: 64
duration: 5e4
