# The neutron scattering of cellulose nanocrystals in a Couette cell, with the beam along its radius.
# `plot` draws the detector and its rings, and `show --sasview image.dat` exports them.
particle:
  shape: cylinder
  length: {lognormal: {mean: 180 nm, std: 50 nm}}
  diameter: 7 nm
viscosity: 20 mPa s
temperature: 22 degC
shear_rate: [0 1/s, 300 1/s, 3000 1/s]
volume_fraction: 0.01%
view: gradient                  # vorticity for a 1-2 cell, and flow for a tangential beam
scattering:
  q: {from: 0.01 1/nm, to: 0.3 1/nm, points: 20, spacing: log}
  contrast: 4.5e-6 1/angstrom^2 # only for absolute intensities
method: solver
