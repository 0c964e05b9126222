"""Users' data files: one reader for measurements, sizes and gradient histories.

file → rows of cells (`text`, `workbooks`) → tables (`layout`), or arrays → tables (`arrays`).
`selection` then picks the table, rows and columns that a card asks for.
"""

from hpcsim.tables.files import read
from hpcsim.tables.histories import GRADIENT_KEYS, Gradients, Path, gradients
from hpcsim.tables.size_lists import SIZE_KEYS, Sizes, sizes
from hpcsim.tables.table import SOURCE_KEYS, Column, Source, Table

__all__ = [
    "GRADIENT_KEYS",
    "SIZE_KEYS",
    "SOURCE_KEYS",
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
