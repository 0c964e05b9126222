particle: {shape: ellipsoid, length: 20 um, diameter: 2 um}
viscosity: 1 Pa s
temperature: 295 K
method: solver
protocol: {table: rest.csv, every: rows}
