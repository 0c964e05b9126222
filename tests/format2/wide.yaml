particle: {lambda: 5, kappa: 2}
peclet: 500
realizations: 2100
duration: 20
startup: {until: 20, every: 10}
