"""Reads format 4, and believes nothing that does not match its checksum."""

from collections import Counter
from functools import cached_property

import h5py
import numpy as np

from hpcsim.model.moments import Parts
from hpcsim.model.study import Component, Study
from hpcsim.runs import Run
from hpcsim.storage import schema
from hpcsim.storage.rows import Places, checksum
from hpcsim.storage.schema import Mismatch, Values, get, get_json
from hpcsim.storage.writer import density_name
from hpcsim.walkers.ensemble import Ensemble, Key, PartialSums, Span, Totals, Walkers
from hpcsim.walkers.kernel_data import Tally
from hpcsim.walkers.plan import Plan


class Format4:
    """An open file. `run` spares a rank reading what the root has told it."""

    def __init__(self, file: h5py.File, run: Run | None = None) -> None:
        self._file = file
        self.run = run or self._read_run()

    def _read_run(self) -> Run:
        file = self._file
        study = self._study()
        run = Run(study, solved=self._solved(study), complete=bool(file.attrs["complete"]))
        run.kept, run.writers = self._kept(study), get_json(file, "versions")
        if "cases/cut_short" in file:
            run.cut_short = set(np.flatnonzero(get(file, "cases/cut_short")).tolist())
        root = "components/" if "components" in file else ""
        if f"{root}walkers" in file:
            for (key, component), plan in zip(
                self._components(study, root), self._plans(study, root), strict=True
            ):
                run.ensembles[key] = self._ensemble(study, component, plan, run.kept)
        return run

    def _study(self) -> Study:
        return schema.study_from(*self._study_keys(), get(self._file, "card/typed"))

    def _study_keys(self) -> tuple[schema.Json, Values]:
        return get_json(self._file, "card/resolved"), Values(get(self._file, "card/values"))

    def _part_keys(self, keys: schema.Json) -> schema.Json:
        """The keys of a component, with the solver's answer if it has one."""
        return keys

    def _kept(self, study: Study) -> int:
        return int(self._file.attrs["kept"])

    def _ensemble(self, study: Study, component: Component, plan: Plan, kept: int) -> Ensemble:
        return Ensemble.of(study, component, plan, kept)

    def _components(self, study: Study, root: str) -> list[tuple[Key, Component]]:
        if not root:
            return [((index, 0), Component(case)) for index, case in enumerate(study.cases)]
        seen, components = Counter[int](), []
        indices = get(self._file, f"{root}cases/case").tolist()
        for index, keys in zip(indices, get_json(self._file, f"{root}parts"), strict=True):
            components.append(
                (
                    (index, seen[index]),
                    schema.component_from(self._part_keys(keys), study.cases[index]),
                )
            )
            seen[index] += 1
        return components

    def _plans(self, study: Study, root: str) -> list[Plan]:
        columns = [get(self._file, f"{root}cases/{name}").tolist() for name in schema.PLAN]
        rows = (dict(zip(schema.PLAN, row, strict=True)) for row in zip(*columns, strict=True))
        return [Plan(**schema.attributes(row, schema.PLAN)) for row in rows]

    def _solved(self, study: Study) -> dict[int, Parts]:
        file, solved = self._file, dict[int, Parts]()
        if "solver" not in file:
            return solved
        values = Values(get(file, "solver/values"))
        for name, parts in get_json(file, "solver/index").items():
            case, solved[int(name)] = study.cases[int(name)], []
            for part, keys in enumerate(map(self._part_keys, parts)):
                stored = density_name(case, int(name), part)
                density = get(file, stored) if study.distribution and stored in file else None
                answer = schema.answer_from(keys, values, density)
                solved[int(name)].append((schema.component_from(keys, case), answer))
        return solved

    @cached_property
    def _places(self) -> Places:
        return Places(self.run)

    def walkers(self, span: Span) -> Walkers:
        walkers = Walkers.blank(self.run.ensembles[span.key], span)
        for name, place, array in self._places.views(walkers):
            array[...] = self._file[name][place]
        name, place, expected = self._places.checksums(walkers)
        if wrong := np.count_nonzero(self._file[name][place] != expected):
            raise Mismatch(f"{wrong} of its realizations do not match their checksums")
        return walkers

    def totals(self, key: Key) -> PartialSums:
        """The whole ensemble's, without any of its walkers."""
        ensemble, places = self.run.ensembles[key], self._places
        arrays = [self._file[name][...] for name in places.totals_names(key)]
        sealed = self._file[f"{places.root}progress"][places.rows[key]]
        if checksum(sealed[:-1], *arrays) != sealed[-1]:
            raise Mismatch(f"the sums of {ensemble.case} do not match their checksum")
        fewest, most, is_finite, pool_length = sealed[:-1].tolist()
        parts = iter(arrays)
        curve, pool = (
            Tally(next(parts), next(parts), next(parts)) if present else None
            for present in (ensemble.has_curve, ensemble.has_pool)
        )
        totals = Totals(curve, pool, pool_length, next(parts).ravel() if ensemble.cells else None)
        return PartialSums(totals, ensemble.realizations, fewest, most, bool(is_finite))
