"""The reader of users' data files: measurements, particle sizes and velocity gradients.

Any file is first read into tables of named columns:

- `table`: `Table` and `Column`, the names and units of columns, and the limits on size.
- `files`: opens a file by what it holds, and reads long text in chunks.
- `text` and `workbooks`: from a file to a grid of cells. `layout` finds the tables in a grid.
- `arrays` and `hdf5`: tables from NumPy, VTK and HDF5 files, and from arrays in Python.
- `selection`: picks the table, rows and columns that a card asks for.

The rest give the columns their meaning:

- `size_columns` and `histograms`: measured particle sizes.
- `paths`, with `path_columns` and `path_rows`: velocity gradients along the paths of a flow.
"""

from hpcsim.tables.files import read
from hpcsim.tables.paths import Gradients, Path, gradients
from hpcsim.tables.size_columns import Sizes, sizes
from hpcsim.tables.table import Column, Source, Table

__all__ = [
    "Column",
    "Gradients",
    "Path",
    "Sizes",
    "Source",
    "Table",
    "gradients",
    "read",
    "sizes",
]
