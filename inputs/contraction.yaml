# Rods in a narrowing channel, from a mesh to the picture between polarisers. It needs vtk.
particle:
  shape: cylinder
  length: 400 nm
  diameter: 20 nm
viscosity: 5 mPa s
temperature: 295 K
volume_fraction: 0.02%
optics:
  particle_index: 1.57
  solvent_index: 1.38
  wavelength: 633 nm
  polariser: 45 deg
mesh:
  file: contraction.vts
  length_unit: m
  velocity_unit: m/s
  beam: true                    # the mean through the depth, as a camera sees it
