"""Boundary elements for the Stokes flow round a particle, which make hpcsim's tables of shapes.

python -m tools.stokes solve cuboid 10 2    # one shape, beside what is shipped
python -m tools.stokes tabulate             # rewrite hpcsim/model/shapes.json
python -m tools.stokes check                # the tables against finer solutions between nodes
"""
