"""What the reader and the writer agree on."""

import zlib
from pathlib import Path

import numpy as np

from hpcsim.walkers.state import FIELDS, Walkers

FORMAT = "hpcsim"
FORMAT_VERSION = 1

# From HDF5 1.8 on, the library checksums its own metadata, and every later one reads it.
LIBVER = ("v108", "v108")


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(f"{path.name}.{suffix}")


def previous(path: Path) -> Path:
    return beside(path, "prev")


def checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def row_checksums(walkers: Walkers) -> np.ndarray:
    """CRC-32 of each walker's row number and data. A rank can compute its own."""
    count = len(walkers.rows)
    arrays = [walkers.rows, *(getattr(walkers, name) for name in FIELDS)]
    sums = [0] * count
    for array in arrays if count else ():
        pairs = zip(array.reshape(count, -1), sums, strict=True)
        sums = [zlib.crc32(row.data, running) for row, running in pairs]
    for position, row in enumerate(walkers.rows.tolist() if walkers.history else ()):
        if row in walkers.history:
            sums[position] = zlib.crc32(walkers.history[row].data, sums[position])
    return np.array(sums, "<u4")
