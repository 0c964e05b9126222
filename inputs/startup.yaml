# Stress and alignment after planar extension is switched on, from random orientations.
particle:
  lambda: 5
  kappa: 2
peclet: [0.1, 1, 10]
flow: planar-extension
realizations: 2000
startup: {until: 10, every: 0.05}
duration: 200
