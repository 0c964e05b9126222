# Rods flow through a slit, and light crosses its gap between two crossed polarisers.
particle: {shape: cylinder, length: 300 nm, diameter: 10 nm}
viscosity: 20 mPa s
temperature: 295 K
volume_fraction: 0.01%
cell: slit  # alignment and optics are means across the gap; the stresses are the wall's
shear_rate: {from: 10 1/s, to: 10000 1/s, points: 7, spacing: log}  # at the wall
optics:
  particle_index: 1.57
  solvent_index: 1.33
  wavelength: 633 nm
  path_length: 1 mm  # the gap
  polariser: 45 deg  # to the flow
method: solver
