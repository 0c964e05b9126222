particle: {length: 300 nm, diameter: 20 nm}
viscosity: 5 mPa s
temperature: 295 K
mesh:
  file: mesh.csv
  points: [[0.3, 0.2, 0], [0.7, 0.6, 0], [2, 2, 0]]
