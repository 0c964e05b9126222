"""Users' data files: one reader for measurements, sizes and gradient histories.

file → rows of cells (`text`, `workbooks`) → tables (`layout`), or arrays → tables (`arrays`,
`hdf5`). Long text goes through `long_text`. `selection` then picks the table, rows and columns that
a card asks for.
"""

from hpcsim.tables.files import read
from hpcsim.tables.paths import Gradients, Path, gradients
from hpcsim.tables.sizes import Sizes, sizes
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
