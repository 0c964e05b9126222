particle: {lambda: 5, kappa: 2}
peclet: [500, 2000]
realizations: 8
duration: 2e6
trajectories: {count: 2, until: 2e6, every: 1e5}
dt: 0.6
distribution: {phi: 8, cos_theta: 4, psi: 4}
