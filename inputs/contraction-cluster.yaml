# A camera's 100,000 pixels, through a channel with rods of many lengths. This one needs a cluster.
particle:
  shape: cylinder
  length:
    lognormal: {mean: 400 nm, std: 200 nm}
  diameter: 20 nm
viscosity: 5 mPa s
temperature: 295 K
volume_fraction: 0.01%
optics:
  particle_index: 1.57
  solvent_index: 1.38
  wavelength: 633 nm
  polariser: 45 deg
mesh:
  file: contraction.vts
  length_unit: m
  velocity_unit: m/s
  beam: true
  points:
    x: {from: -900 um, to: 900 um, points: 1000}
    y: {from: -100 um, to: 100 um, points: 100}
