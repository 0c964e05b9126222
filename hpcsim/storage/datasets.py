"""HDF5 datasets that carry a CRC-32, which is checked whenever they are read."""

import json
import math
import zlib
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from hpcsim.model import Array
from hpcsim.storage.rows import checksum

# From HDF5 1.8 on, the library checksums its own metadata, and every later one reads it.
LIBVER = ("v108", "v108")
_BLOCK = 2**20  # numbers


class Mismatch(ValueError):
    """Data that differ from their checksum."""


def put(group: h5py.Group, name: str, value: Any) -> None:
    """Write an array or a text as a dataset, with its checksum."""
    # Fixed-length text: HDF5 keeps strings of variable length in a heap without checksums.
    array = np.array(value.encode(errors="replace")) if isinstance(value, str) else np.array(value)
    group.create_dataset(name, data=array).attrs["crc32"] = np.uint32(checksum(array))


def put_texts(group: h5py.Group, name: str, texts: Sequence[str]) -> None:
    """Write a column of UTF-8 text, padded to the length of the longest."""
    padded = np.array([each.encode(errors="replace") for each in texts])
    put(group, name, padded.astype(h5py.string_dtype("utf-8", padded.itemsize)))


def get(group: h5py.Group, name: str) -> Any:
    """Read what `put` wrote. Raises `Mismatch` if it differs from its checksum."""
    dataset = group[name]
    array = dataset[...]
    if checksum(array) != dataset.attrs["crc32"]:
        raise Mismatch(f"{name} does not match its checksum")
    return array.item().decode() if array.dtype.kind == "S" and not array.shape else array


class Values:
    """Many small arrays of floats, kept in one flat dataset.

    HDF5 takes far longer over a dataset than the solver does over a case.
    """

    def __init__(self, stored: Array | None = None) -> None:
        self._arrays = [] if stored is None else [stored]
        self._size = 0

    def put(self, array: Array) -> dict[str, Any]:
        """Add an array, and return the keys by which `get` finds it again."""
        self._arrays.append(array)
        self._size += np.size(array)
        return {"shape": np.shape(array), "end": self._size}

    def get(self, keys: dict[str, Any]) -> Array:
        if len(self._arrays) > 1:
            self._arrays = [np.concatenate(self._arrays, axis=None)]
        begin = keys["end"] - math.prod(keys["shape"])
        return self._arrays[0].ravel()[begin : keys["end"]].reshape(keys["shape"])

    def write(self, group: h5py.Group, name: str) -> None:
        """Write the arrays a block at a time, since a copy of all could double a run's memory."""
        dataset, crc = group.create_dataset(name, (self._size,), "<f8"), 0
        written, waiting, size = 0, [], 0
        for array in self._arrays:
            waiting.append(array)
            size += np.size(array)
            if size >= _BLOCK or 0 < size == self._size - written:
                block = np.concatenate(waiting, axis=None, dtype="<f8")
                dataset[written : written + size] = block
                crc = zlib.crc32(block.data, crc)
                written, waiting, size = written + size, [], 0
        dataset.attrs["crc32"] = np.uint32(crc)


def put_json(group: h5py.Group, name: str, value: Any) -> None:
    put(group, name, json.dumps(value))


def get_json(group: h5py.Group, name: str) -> Any:
    return json.loads(get(group, name))


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], kind: str) -> None:
    """Create a dataset with its space allocated, to be filled in later."""
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    group.create_dataset(name, shape, kind, dcpl=options)


def members(file: h5py.File, group: str) -> list[str]:
    """List the names in a group, or none if there is no such group.

    They are unsorted: where it sorts them, HDF5 1.x crashes on a read that fails.
    """
    names: list[bytes] = []
    if group in file:
        opened = file[group]  # its `links` do not keep it open
        opened.id.links.iterate(names.append, order=h5py.h5.ITER_NATIVE)
    return [name.decode(errors="surrogateescape") for name in names]


def text(attribute: Any) -> str:
    """An attribute as a string, whether h5py gives it as bytes or not."""
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
