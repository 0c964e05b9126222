particle: {length: 60 nm, diameter: 10 nm}
viscosity: 1 mPa s
temperature: 300 K
rotational_diffusivity: 5000 1/s
shear_rate: [0 1/s, -2e3 1/s, 2e4 1/s]
method: solver
