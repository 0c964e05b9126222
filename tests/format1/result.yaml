particle:
  semi_axes: [10 nm, 20 nm, 50 nm]
viscosity: 1 mPa s
temperature: 300 K
shear_rate: 1e5 1/s
volume_fraction: 0.1%
realizations: 8
duration: 1000
startup: {until: 10, every: 1}
distribution: {phi: 8, cos_theta: 4, psi: 4}
