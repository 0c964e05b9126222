particle:
  length: {lognormal: {mean: 60 nm, std: 6 nm}}
  diameter: 10 nm
viscosity: 1 mPa s
temperature: 300 K
shear_rate: [0 1/s, -1e5 1/s]
volume_fraction: 0.1%
optics: {particle_index: 1.57, solvent_index: 1.33}
realizations: 8
duration: 100
distribution: {phi: 8, cos_theta: 4, psi: 4}
