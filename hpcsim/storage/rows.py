"""Where a run's walkers and their sums lie in its file, and their checksums.

This needs no h5py, so that each rank can work out the places and checksums of its own walkers.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcsim.runs import Run
from hpcsim.walkers.binning import GROUPS
from hpcsim.walkers.ensemble import Ensemble, Key, PartialSums, Walkers, histogram_grid
from hpcsim.walkers.kernel_data import MAX_BLOCKS

# The name of a dataset, a place in it, and what belongs there.
Entry = tuple[str, Any, np.ndarray]

# `walkers/open_sums` and `block_means` hold so many quantities. Any more have `indirect_` twins.
DIRECT_QUANTITIES = 18
STATE = {"orientation": ("<f8", (4,)), "generator": ("<u8", (4,)), "samples": ("<i8", ())}
BLOCKS = {"open_sums": (), "block_means": (MAX_BLOCKS,)}
TALLY_PARTS = ("high", "low", "counts")
PROGRESS = ("fewest", "most", "is_finite", "pool_length", "crc32")


def checksum(*arrays: np.ndarray, before: int = 0) -> int:
    """The CRC-32 of the bytes of these arrays, continuing the checksum `before`."""
    running = before
    for array in arrays:
        running = zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, running)
    return running


def row_checksums(walkers: Walkers, first_row: int) -> np.ndarray:
    """The checksum of each walker's row number and data."""
    count = len(walkers.span)
    columns = first_row + np.arange(count), walkers.orientation, walkers.generator, walkers.samples
    state = np.column_stack([column.view(np.uint64) for column in columns])
    sums = list(map(zlib.crc32, state.view(f"V{state[0].nbytes}").ravel().tolist()))
    for array in (walkers.open_sums, walkers.block_means, walkers.trajectory):
        sums[: len(array)] = map(zlib.crc32, np.ascontiguousarray(array), sums)
    return np.array(sums, "<u4")


@dataclass(frozen=True)
class Places:
    """The datasets and rows that hold each of a run's ensembles."""

    run: Run

    @cached_property
    def rows(self) -> dict[Key, int]:
        """The row of each ensemble."""
        return {key: row for row, key in enumerate(sorted(self.run.ensembles))}

    @cached_property
    def root(self) -> str:
        """The prefix of the walkers' datasets.

        Unless there is one ensemble for each case, they lie apart under `components/`, so that
        no row is mistaken for a case.
        """
        cases = self.run.study.cases
        one_each = list(self.rows) == [(index, 0) for index in range(len(cases))]
        return "" if one_each and not any(case.sample for case in cases) else "components/"

    def totals_names(self, key: Key) -> dict[str, tuple[int, ...]]:
        """The datasets of an ensemble's totals, with their shapes."""
        ensemble, row = self.run.ensembles[key], self.rows[key]
        names: dict[str, tuple[int, ...]] = {}
        for tally, present, (slots, quantities, groups) in (
            ("curves", ensemble.has_curve, ensemble.curve_shape),
            ("pools", ensemble.has_pool, ensemble.pool_shape),
        ):
            if not present:
                continue
            for part in TALLY_PARTS:
                shape = (slots, groups) if part == "counts" else (slots, quantities, groups)
                names[f"{self.root}{tally}/{row}/{part}"] = shape
        if grid := histogram_grid(self.run.study, ensemble.case):
            names[f"{self.root}distribution/{row}/counts"] = grid.shape
            if ensemble.group_cells:
                names[f"{self.root}distribution/{row}/group_counts"] = (*grid.coarse_shape, GROUPS)
        return names

    def reserved(self) -> Iterator[tuple[str, tuple[int, ...], str]]:
        """The name, shape and type of every dataset that the walkers and their totals fill."""
        ensembles, root = self.run.ensembles, self.root
        example: Ensemble = next(iter(ensembles.values()))
        for name, (kind, shape) in (STATE | {"crc32": ("<u4", ())}).items():
            yield f"{root}walkers/{name}", (len(ensembles), example.realizations, *shape), kind
        extra = max(ensemble.plan.quantities for ensemble in ensembles.values()) - DIRECT_QUANTITIES
        for prefix, quantities in (("", DIRECT_QUANTITIES), ("indirect_", extra)):
            if not (quantities and example.kept):
                continue
            for name, shape in BLOCKS.items():
                full = (len(ensembles), example.kept, *shape, quantities)
                yield f"{root}walkers/{prefix}{name}", full, "<f8"
        yield f"{root}progress", (len(ensembles), len(PROGRESS)), "<i8"
        for key, row in self.rows.items():
            if (ensemble := ensembles[key]).recorded:
                yield f"{root}history/{row}", (ensemble.recorded, ensemble.plan.records, 4), "<f8"
            yield from ((name, shape, "<i8") for name, shape in self.totals_names(key).items())

    def views(self, walkers: Walkers) -> Iterator[Entry]:
        """The arrays of some walkers, each with its place."""
        row, begin = self.rows[walkers.span.key], walkers.span.begin
        arrays = {name: getattr(walkers, name) for name in STATE}
        for name in BLOCKS:
            direct, indirect = np.split(getattr(walkers, name), [DIRECT_QUANTITIES], axis=-1)
            arrays |= {name: direct, f"indirect_{name}": indirect}
        for name, array in arrays.items():
            if array.size:
                yield f"{self.root}walkers/{name}", np.s_[row, begin : begin + len(array)], array
        if count := len(walkers.trajectory):
            yield f"{self.root}history/{row}", np.s_[begin : begin + count], walkers.trajectory

    def checksums(self, walkers: Walkers) -> Entry:
        """The checksums of some walkers, with their place."""
        span, row = walkers.span, self.rows[walkers.span.key]
        sums = row_checksums(walkers, row * self.run.study.realizations + span.begin)
        return f"{self.root}walkers/crc32", np.s_[row, span.begin : span.end], sums

    def walker_entries(self, walkers: Walkers) -> list[Entry]:
        """All that is written for some walkers."""
        return [*self.views(walkers), self.checksums(walkers)]

    def totals_entries(self, key: Key, partial_sums: PartialSums) -> list[Entry]:
        """All that is written for an ensemble's sums, with its row of `progress`."""
        totals = partial_sums.totals.filled(self.run.ensembles[key])
        tallies = [tally.carry() for tally in (totals.curve, totals.pool) if tally]
        arrays = [getattr(tally, part) for tally in tallies for part in TALLY_PARTS]
        arrays += [each for each in (totals.histogram, totals.group_histogram) if each is not None]
        progress = np.array(
            [partial_sums.fewest, partial_sums.most, partial_sums.is_finite, totals.pool_length]
        )
        sealed = np.append(progress, checksum(progress, *arrays))
        pairs = zip(self.totals_names(key).items(), arrays, strict=True)
        entries: list[Entry] = [(name, ..., array.reshape(shape)) for (name, shape), array in pairs]
        return [*entries, (f"{self.root}progress", self.rows[key], sealed)]
