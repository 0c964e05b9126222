particle: {lambda: 5, kappa: [1, 2]}
peclet: 0.1
protocol:
  oscillation: {strain: [linear, 2]}
method: solver
