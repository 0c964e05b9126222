"""Write results as text for people, and as files for other programs.

- `export`: a result as flat columns, and those as JSON, CSV, pandas and xarray.
- `provenance`: the card, seed, code and date that a result came from.
- `report`: the tables of a terminal or a notebook, with their captions.
- `vtk`: fields along paths, for maps and for ParaView.
"""
