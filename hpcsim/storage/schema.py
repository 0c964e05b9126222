"""Checksummed datasets.

The file's names for a study, a plan and an answer, mapped to and from the classes.

Every name is written out here, so that renaming a field of a class cannot change the format.
"""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import Flow
from hpcsim.model.moments import Answer, Curve, Moments, PackedCurve
from hpcsim.model.protocol import History, Oscillation, Protocol
from hpcsim.model.sample import LogNormal, Measured, Population, Sample, Schulz, Size
from hpcsim.model.study import Bins, Case, Component, Lab, Optics, SolverLimits, Study, Times
from hpcsim.storage.rows import checksum

# MERGED storage.datasets

FORMAT = "hpcsim"
FORMAT_VERSION = 4

# From HDF5 1.8 on, the library checksums its own metadata, and every later one reads it.
LIBVER = ("v108", "v108")
_BLOCK = 2**20  # numbers


class Mismatch(ValueError):
    """Data that differ from their checksum."""


def put(group: h5py.Group, name: str, value: Any) -> None:
    # Fixed-length text: HDF5 keeps strings of variable length in a heap without checksums.
    array = np.array(value.encode(errors="replace")) if isinstance(value, str) else np.array(value)
    group.create_dataset(name, data=array).attrs["crc32"] = np.uint32(checksum(array))


def put_texts(group: h5py.Group, name: str, texts: Sequence[str]) -> None:
    """Write a column of UTF-8 text, padded to the length of the longest."""
    padded = np.array([each.encode(errors="replace") for each in texts])
    put(group, name, padded.astype(h5py.string_dtype("utf-8", padded.itemsize)))


def get(group: h5py.Group, name: str) -> Any:
    dataset = group[name]
    array = dataset[...]
    if checksum(array) != dataset.attrs["crc32"]:
        raise Mismatch(f"{name} does not match its checksum")
    return array.item().decode() if array.dtype.kind == "S" and not array.shape else array


class Values:
    """Many small arrays in one dataset: HDF5 takes far longer over a dataset than over a solve."""

    def __init__(self, stored: Array | None = None) -> None:
        self._arrays = [] if stored is None else [stored]
        self._size = 0

    def put(self, array: Array) -> dict[str, Any]:
        """The keys by which `get` finds the array again."""
        self._arrays.append(array)
        self._size += np.size(array)
        return {"shape": np.shape(array), "end": self._size}

    def get(self, keys: dict[str, Any]) -> Array:
        if len(self._arrays) > 1:
            self._arrays = [np.concatenate(self._arrays, axis=None)]
        begin = keys["end"] - math.prod(keys["shape"])
        return self._arrays[0].ravel()[begin : keys["end"]].reshape(keys["shape"])

    def write(self, group: h5py.Group, name: str) -> None:
        """A block at a time, since a copy of them all could double a run's memory."""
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
    """A dataset with its space allocated, to be filled in later."""
    options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    group.create_dataset(name, shape, kind, dcpl=options)


def members(file: h5py.File, group: str) -> list[str]:
    """A group's names, unsorted: where it sorts them, HDF5 1.x crashes on a read that fails."""
    names: list[bytes] = []
    if group in file:
        opened = file[group]  # its `links` do not keep it open
        opened.id.links.iterate(names.append, order=h5py.h5.ITER_NATIVE)
    return [name.decode(errors="surrogateescape") for name in names]


def text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


# MERGED storage.schema

Json = dict[str, Any]


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


# For each class, the name in the file and the attribute that it holds.
PLAN = {"gentle": "newton_norm"} | _same(
    *("dt", "steps_per_sample", "single", "relaxation_time", "samples", "skipped", "record_every"),
    *("records", "indirect", "groups", "stress_bound", "defers_spin", "longest_dt", "lead_in"),
    "lead_in_dt",
)
_STUDY = _same(
    *("method", "realizations", "scheme", "precision", "steps_per_sample", "seed", "target_error"),
    *("initial", "startup", "trajectories", "in_seconds", "output", "checkpoint_every"),
    *("stop_after", "typed_order", "notes", "overrides", "view"),
)
_PARTICLE = _same("shape", "lam", "kappa", "peclet")
_CASE = _PARTICLE | _same("rate", "path", "diffusivity_factor")
_PACKED_ARRAYS = ("time", "values", "changes", "basis", "floors")
_HISTORY_ARRAYS = ("times", "gradients", "outputs", "positions")
_NAMES: dict[type, dict[str, str]] = {
    Times: _same("duration", "burn_in", "dt", "until", "every"),
    Bins: _same("phi", "cos_theta", "psi"),
    SolverLimits: _same("tolerance", "max_time", "max_memory"),
    Lab: _same("semi_axes", "viscosity", "temperature", "volume_fraction", "shape"),
    Optics: {"particle_index": "particle", "solvent_index": "solvent"},
    LogNormal: _same("mean", "std", "by_volume"),
    Schulz: _same("mean", "std", "by_volume"),
    Measured: _same("values", "weights", "source", "by_volume"),
    Population: _same("axes", "share", "shape"),
    History: _same("origin", "position_unit"),
    Component: _same("weight", "coarse_weight", "semi_axes"),
}
_SECTIONS = {"distribution": Bins, "solver": SolverLimits, "lab": Lab, "optics": Optics}
_SIZES = {"lognormal": LogNormal, "schulz": Schulz, "table": Measured}


def _written(value: Any, names: Mapping[str, str] | None = None) -> Any:
    if value is None:
        return None
    return {name: getattr(value, own) for name, own in (names or _NAMES[type(value)]).items()}


def attributes(keys: Json, names: Mapping[str, str]) -> Json:
    """The arguments of a class, from the keys of a file."""
    values = {own: keys[name] for name, own in names.items()}
    return {
        own: tuple(value) if isinstance(value, list) else value for own, value in values.items()
    }


def _read(kind: type, keys: Json | None) -> Any:
    return None if keys is None else kind(**attributes(keys, _NAMES[kind]))


def _size_keys(size: Size) -> Any:
    named = [{name: _written(size)} for name, kind in _SIZES.items() if isinstance(size, kind)]
    return named[0] if named else size


def _size(keys: Any) -> Size:
    if not isinstance(keys, dict):
        return float(keys)
    ((name, inner),) = keys.items()
    return _read(_SIZES[name], inner)


def _sample_keys(sample: Sample) -> Json:
    populations = [
        {"sizes": [_size_keys(size) for size in part.sizes]} | _written(part)
        for part in sample.populations
    ]
    return {"populations": populations, "is_thermal": sample.is_thermal}


def _sample(keys: Json) -> Sample:
    populations = tuple(
        Population(tuple(map(_size, part["sizes"])), **attributes(part, _NAMES[Population]))
        for part in keys["populations"]
    )
    return Sample(populations, keys["is_thermal"])


def _protocol_keys(protocol: Protocol, values: Values) -> Json:
    if isinstance(protocol, Oscillation):
        return {"flow": protocol.flow.rows, "strain": protocol.strain}
    arrays = {name: getattr(protocol, name) for name in _HISTORY_ARRAYS}
    keys = {name: values.put(array) for name, array in arrays.items() if array is not None}
    return keys | _written(protocol)


def _protocol(keys: Json, values: Values) -> Protocol:
    if "strain" in keys:
        return Oscillation(Flow.from_gradient(keys["flow"]), keys["strain"])
    arrays: Json = {name: values.get(keys[name]) for name in _HISTORY_ARRAYS if name in keys}
    return History(**arrays, **attributes(keys, _NAMES[History]))


def _caveat_keys(caveats: Sequence[Caveat]) -> list[Json]:
    return [{"kind": caveat.kind, "text": str(caveat)} for caveat in caveats]


def _caveats(keys: list[Json]) -> tuple[Caveat, ...]:
    return tuple(Caveat.stored(each["text"], each["kind"]) for each in keys)


def study_keys(study: Study, values: Values) -> Json:
    """Cases name their protocol and their sample by number, since many may share one."""
    protocols: dict[Protocol, int] = {}
    samples: dict[Sample, int] = {}
    cases = [
        _written(case, _CASE)
        | {"flow": case.flow.rows, "times": _written(case.times)}
        | {"protocol": case.protocol and protocols.setdefault(case.protocol, len(protocols))}
        | {"sample": case.sample and samples.setdefault(case.sample, len(samples))}
        for case in study.cases
    ]
    keys = _written(study, _STUDY) | {name: _written(getattr(study, name)) for name in _SECTIONS}
    return keys | {
        "flow": study.flow.rows,
        "warnings": _caveat_keys(study.warnings),
        "cases": cases,
        "samples": list(map(_sample_keys, samples)),
        "protocols": [_protocol_keys(protocol, values) for protocol in protocols],
    }


def study_from(keys: Json, values: Values, card_text: str) -> Study:
    samples = list(map(_sample, keys["samples"]))
    protocols = [_protocol(each, values) for each in keys["protocols"]]
    cases = tuple(
        Case(
            **attributes(case, _CASE),
            flow=Flow.from_gradient(case["flow"]),
            protocol=None if case["protocol"] is None else protocols[case["protocol"]],
            times=_read(Times, case["times"]),
            sample=None if case["sample"] is None else samples[case["sample"]],
        )
        for case in keys["cases"]
    )
    return Study(
        cases,
        Flow.from_gradient(keys["flow"]),
        **attributes(keys, _STUDY),
        **{name: _read(kind, keys[name]) for name, kind in _SECTIONS.items()},
        warnings=_caveats(keys["warnings"]),
        card_text=card_text,
    )


def component_keys(component: Component) -> Json:
    return _written(component) | _written(component.case, _PARTICLE)


def component_from(keys: Json, case: Case) -> Component:
    if case.sample is not None:
        case = case.of_particle(**attributes(keys, _PARTICLE))
    return Component(case, **attributes(keys, _NAMES[Component]))


def answer_keys(answer: Answer, values: Values) -> Json:
    def moments(found: Moments) -> Json:
        return {"mean": values.put(found.mean), "deviations": values.put(found.deviations)}

    def curve(found: Curve | PackedCurve) -> Json:
        if isinstance(found, PackedCurve):
            return {name: values.put(getattr(found, name)) for name in _PACKED_ARRAYS}
        return {"time": values.put(found.time)} | moments(found.moments)

    return {
        "steady": answer.steady and moments(answer.steady),
        "curves": {name: curve(each) for name, each in answer.curves.items()},
        "details": {name: np.asarray(value).item() for name, value in answer.details.items()},
        "warnings": _caveat_keys(answer.warnings),
        "stated_errors": {name: values.put(error) for name, error in answer.stated_errors.items()},
    }


def answer_from(keys: Json, values: Values, density: Array | None) -> Answer:
    def moments(keys: Json) -> Moments:
        return Moments(values.get(keys["mean"]), values.get(keys["deviations"]))

    def curve(keys: Json) -> Curve | PackedCurve:
        if "basis" in keys:
            return PackedCurve(**{name: values.get(keys[name]) for name in _PACKED_ARRAYS})
        return Curve(values.get(keys["time"]), moments(keys))

    return Answer(
        "solver",
        keys["steady"] and moments(keys["steady"]),
        {name: curve(each) for name, each in keys["curves"].items()},
        keys["details"],
        _caveats(keys["warnings"]),
        density,
        stated_errors={name: values.get(error) for name, error in keys["stated_errors"].items()},
    )
