"""Checksummed datasets, and the names of the files of a run."""

import json
from typing import Any

import h5py
import numpy as np

from hpcsim.storage.checksums import checksum

FORMAT = "hpcsim"
FORMAT_VERSION = 2

# From HDF5 1.8 on, the library checksums its own metadata, and every later one reads it.
LIBVER = ("v108", "v108")


class Mismatch(ValueError):
    """Data that differ from their checksum."""


def put(group: h5py.Group, name: str, value: Any) -> None:
    # Fixed-length text: HDF5 keeps strings of variable length in a heap without checksums.
    array = np.array(value.encode(errors="replace")) if isinstance(value, str) else np.array(value)
    group.create_dataset(name, data=array).attrs["crc32"] = np.uint32(checksum(array))


def get(group: h5py.Group, name: str) -> Any:
    dataset = group[name]
    array = dataset[...]
    if checksum(array) != dataset.attrs["crc32"]:
        raise Mismatch(f"{name} does not match its checksum")
    return array.item().decode() if array.dtype.kind == "S" and not array.shape else array


def put_json(group: h5py.Group, name: str, value: Any) -> None:
    put(group, name, json.dumps(value))


def get_json(group: h5py.Group, name: str) -> Any:
    return json.loads(get(group, name))


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], kind: str) -> None:
    """A dataset with its space allocated, to be filled in later."""
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    group.create_dataset(name, shape, kind, dcpl=options)


def text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)
