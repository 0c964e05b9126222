# Lath-shaped nanoparticles in water. The results include the suspension's stresses in SI units.
particle:
  semi_axes: [120 nm, 30 nm, 15 nm]
viscosity: 0.89 mPa s
temperature: 25 degC
shear_rate: {from: 1e2 1/s, to: 1e6 1/s, points: 9, spacing: log}
volume_fraction: 0.1%
