particle: {lambda: 5, kappa: 2}
peclet: 1
realizations: 4000
protocol:
  steps: [{duration: 400, rate: 1}, {duration: 200, rate: -1, flow: planar-extension}]
  every: 200
trajectories: 2
