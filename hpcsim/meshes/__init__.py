"""Orientations at the points of a steady flow that is given on a mesh.

A particle forgets its past at the rate 6D or faster. So the velocity is traced backwards from
each point for a few such times, and the Fokker–Planck equation is solved forwards along that
path, from the steady state of the gradient at its start. A path that leaves by an inlet starts
there, and a point at rest has the steady state of its own gradient. This needs no seeds, fills
closed eddies, and makes the points independent of each other.

- `files` reads a mesh with its velocities, from the files of CFD programs or from a table.
- `flow` differentiates the velocity, and traces paths and beams through it. VTK does the work.
- `solving` turns those into the moments at a block of points. Start there.
- `dataset` puts results back on the mesh, for ParaView and for figures.

Only these files need the package vtk, and they import it when they are called.
"""
