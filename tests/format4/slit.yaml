particle: {shape: cylinder, length: 200 nm, diameter: 20 nm}
viscosity: 20 mPa s
temperature: 295 K
shear_rate: 200 1/s
volume_fraction: 0.01%
cell: slit
optics: {particle_index: 1.57, solvent_index: 1.33, wavelength: 633 nm, path_length: 1 mm, polariser: 45 deg}
scattering: {q: [0.02 1/nm, 0.1 1/nm], azimuth: [0, 45, 90], contrast: 3e-6 1/angstrom^2}
method: solver
solver: {tolerance: 1e-3}
