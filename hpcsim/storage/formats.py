"""A reader for each version of the file's format. docs/reference/file-format.md describes them.

`Format4` reads the current one, and believes nothing that does not match its checksum. Each
older reader overrides only what differs, and warns of the faults of the release that wrote it. A
field that was merely added since needs nothing here, as it takes its default.
"""

import math
from collections import Counter
from dataclasses import fields, replace
from functools import cached_property

import h5py
import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import Flow
from hpcsim.model.jeffery import matrix_from_quaternion, observe, pack
from hpcsim.model.maps import Map, Sites
from hpcsim.model.moments import (
    BROWNIAN,
    HYDRODYNAMIC,
    LONG_AXIS,
    SHORT_AXIS,
    Answer,
    Moments,
    Parts,
)
from hpcsim.model.protocol import History
from hpcsim.model.study import Case, Component, Lab, Study
from hpcsim.model.timescales import peclet_number, tumbling_diffusivity
from hpcsim.runs import Run
from hpcsim.storage import schema
from hpcsim.storage.datasets import Mismatch, Values, get, get_json, members
from hpcsim.storage.rows import Places, checksum
from hpcsim.storage.schema import Decoder, Json
from hpcsim.storage.writer import density_name
from hpcsim.walkers.brownian import to_moments
from hpcsim.walkers.ensemble import (
    KEPT_REALIZATIONS,
    Ensemble,
    Key,
    PartialSums,
    Span,
    Totals,
    Walkers,
)
from hpcsim.walkers.kernel_data import Tally
from hpcsim.walkers.plan import Plan, stress_bound


class Format4:
    """Reads an open file of the current format.

    A rank that the root has told of the `run` passes it, and so need not read it again.
    """

    _skips_unknown_keys = False

    def __init__(self, file: h5py.File, run: Run | None = None) -> None:
        self._file = file
        self.run = run or self._read_run()

    def _read_run(self) -> Run:
        file = self._file
        study = self._study()
        run = Run(study, solved=self._solved(study), complete=bool(file.attrs["complete"]))
        run.kept, run.writers = self._kept(study), get_json(file, "versions")
        if "map" in file:
            run.maps = self._maps(study)
        if "cases/cut_short" in file:
            run.cut_short = set(np.flatnonzero(get(file, "cases/cut_short")).tolist())
        root = "components/" if "components" in file else ""
        if f"{root}walkers" in file:
            for (key, component), plan in zip(
                self._components(study, root), self._plans(study, root), strict=True
            ):
                run.ensembles[key] = self._ensemble(study, component, plan, run.kept)
        return run

    @cached_property
    def _card(self) -> tuple[Json, Decoder]:
        """The keys of the study, and a decoder that has their arrays."""
        keys, values = self._study_keys()
        return keys, Decoder(values, self._skips_unknown_keys)

    def _study(self) -> Study:
        keys, decoder = self._card
        return decoder.study(keys, get(self._file, "card/typed"))

    def _study_keys(self) -> tuple[Json, Values]:
        return get_json(self._file, "card/resolved"), Values(get(self._file, "card/values"))

    def _component(self, keys: Json, case: Case) -> Component:
        _, decoder = self._card
        return decoder.component(keys, case)

    def _part_keys(self, keys: Json) -> Json:
        """The keys of a component, with the solver's answer if it has one."""
        return keys

    def _kept(self, study: Study) -> int:
        """How many walkers of each ensemble keep time blocks of their own."""
        return int(self._file.attrs["kept"])

    def _ensemble(self, study: Study, component: Component, plan: Plan, kept: int) -> Ensemble:
        return Ensemble.of(study, component, plan, kept)

    def _components(self, study: Study, root: str) -> list[tuple[Key, Component]]:
        """The particle of each row of walkers, with the key of its ensemble."""
        if not root:
            return [((index, 0), Component(case)) for index, case in enumerate(study.cases)]
        seen, components = Counter[int](), []
        indices = get(self._file, f"{root}cases/case").tolist()
        for index, keys in zip(indices, get_json(self._file, f"{root}parts"), strict=True):
            component = self._component(self._part_keys(keys), study.cases[index])
            components.append(((index, seen[index]), component))
            seen[index] += 1
        return components

    def _plans(self, study: Study, root: str) -> list[Plan]:
        return [Plan(**row) for row in self._plan_rows(root)]

    def _plan_rows(self, root: str) -> list[Json]:
        """The fields of each plan that the file has. Those added since take their defaults."""
        columns = {
            own: get(self._file, f"{root}cases/{name}").tolist()
            for name, own in schema.stored_fields(Plan).items()
            if f"{root}cases/{name}" in self._file
        }
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _solved(self, study: Study) -> dict[int, Parts]:
        """The solver's answers, by the index of their case."""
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
                solved[int(name)].append((self._component(keys, case), answer))
        return solved

    def _maps(self, study: Study) -> dict[int, Map]:
        """The answers at the sites of a mesh, by the index of their case."""
        file, maps = self._file, {}
        values = Values(get(file, "map/values"))
        for name, keys in get_json(file, "map/index").items():
            case = study.cases[int(name)]
            components = tuple(self._component(each, case) for each in keys["components"])
            stored = [each.name for each in fields(Sites) if each.name != "parts"]
            arrays = {each: get(file, f"map/{name}/{each}") for each in stored}
            sites = Sites(**arrays, parts=np.full(len(arrays["state"]), None, object))
            for site, parts in keys["parts"].items():
                sites.parts[int(site)] = [
                    (self._component(each, case), schema.answer_from(each, values, None))
                    for each in parts
                ]
            maps[int(name)] = Map(components, tuple(keys["tolerances"]), sites)
        return maps

    @cached_property
    def _places(self) -> Places:
        return Places(self.run)

    def walkers(self, span: Span) -> Walkers:
        """Read some consecutive walkers, and check each against its checksum."""
        walkers = Walkers.blank(self.run.ensembles[span.key], span)
        for name, place, array in self._places.views(walkers):
            array[...] = self._file[name][place]
        name, place, expected = self._places.checksums(walkers)
        if wrong := np.count_nonzero(self._file[name][place] != expected):
            raise Mismatch(f"{wrong} of its realizations do not match their checksums")
        return walkers

    def totals(self, key: Key) -> PartialSums:
        """Read the sums over a whole ensemble, without any of its walkers."""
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
        totals = Totals(curve, pool, pool_length, *(histogram.ravel() for histogram in parts))
        return PartialSums(totals, ensemble.realizations, fewest, most, bool(is_finite))


# The least strain in an interval, over the gradient's change in it. The terms that were left out
# exceed a step's tolerance by about the inverse of this ratio, which is harmless above a tenth.
_NEARLY_NO_STRAIN = 0.1

WRONG_AFTER_REST = Caveat(
    "wrong after rest",
    "The version that solved this case could be far off, beyond its stated errors, after a table's "
    "strain rate came near zero, as it does here. Run the card again: such cases are solved anew, "
    "and the others are kept.",
)
SMALL_ERRORS_OF_A_CYCLE = Caveat(
    "small errors of a cycle",
    "The version that solved this oscillation could understate the errors of its small numbers, "
    "such as normal stresses and third harmonics, some twentyfold. If you need those errors, run "
    "the card again with --fresh.",
)


def _with_warnings_of_cycles(study: Study, solved: dict[int, Parts]) -> dict[int, Parts]:
    """Add a warning to each oscillation beyond the linear limit, as formats 2 and 3 need.

    Their errors lack the floor that both passes share. Their values hold, and so are kept.
    """
    marked = dict(solved)
    for index, parts in solved.items():
        case = study.cases[index]
        if case.is_periodic and not case.is_linear:
            marked[index] = [
                (each, replace(answer, warnings=(*answer.warnings, SMALL_ERRORS_OF_A_CYCLE)))
                for each, answer in parts
            ]
    return marked


def may_be_wrong(parts: Parts) -> bool:
    """Whether an answer is marked `WRONG_AFTER_REST`, in format 3 or in a later copy of it."""
    return any(each.kind == WRONG_AFTER_REST.kind for _, found in parts for each in found.warnings)


def _comes_near_rest(history: History) -> bool:
    """Whether the strain nearly vanishes at a row, or between two, while the gradient changes."""
    gradients = history.gradients
    strains = (gradients + gradients.swapaxes(1, 2)).reshape(-1, 9) / 2
    first, step = strains[:-1], np.diff(strains, axis=0)
    # The share of each interval at which its strain is least.
    share = -(first * step).sum(axis=1) / np.maximum((step * step).sum(axis=1), 1e-300)
    least = np.linalg.norm(first + np.clip(share, 0, 1)[:, None] * step, axis=1)
    change = np.linalg.norm(np.diff(gradients, axis=0), axis=(1, 2))
    is_changing = (np.diff(history.times) > 0) & (change > 0)
    return bool((is_changing & (least <= _NEARLY_NO_STRAIN * change)).any())


def _with_warning(component: Component, answer: Answer) -> Answer:
    """Mark an answer `WRONG_AFTER_REST` if it came from the faulty integrator.

    Only particles with an axis of symmetry went through that.
    """
    if component.case.body.symmetry_axis is None:
        return answer
    return replace(answer, warnings=(*answer.warnings, WRONG_AFTER_REST))


class Format3(Format4):
    """Reads format 3, which is laid out as format 4 but may hold wrong curves of the solver.

    Its compiled integrator ended a Taylor series at the first negligible term. Where a changing
    gradient has no strain, every other term vanishes, so the series ended too soon. Both passes
    did the same, and the stated errors do not show it.
    """

    def _solved(self, study: Study) -> dict[int, Parts]:
        solved = super()._solved(study)
        for index, parts in solved.items():
            history = study.cases[index].history
            if history and _comes_near_rest(history):
                solved[index] = [(each, _with_warning(each, answer)) for each, answer in parts]
        return _with_warnings_of_cycles(study, solved)


# These two keys of a card left no trace in the file but the notes that begin so.
_GIVEN_DIFFUSIVITY = "The given rotational_diffusivity"
_INTERACTION_COEFFICIENT = "interaction_coefficient stands for"

SCALED_AS_THERMAL = Caveat(
    "interaction coefficient scaled as thermal",
    "The version that wrote this file scaled interaction_coefficient with the size of each "
    "particle, which is wrong. Run the card again, into a new file.",
)


def _has_note(study: Study, start: str) -> bool:
    return any(note.startswith(start) for note in study.notes)


def _with_diffusivity_factors(study: Study) -> Study:
    """Give each case the ratio of the card's measured diffusivity to the Stokes–Einstein one.

    Format 2 lacks that factor, and so let a measured diffusivity rescale kT in the stress.
    """
    assert study.lab is not None
    moving = [case for case in study.cases if case.peclet]
    if not moving:
        return study
    given = abs(moving[0].rate or 0) / (moving[0].peclet * moving[0].body.resistance[1])
    factor = float(f"{given / tumbling_diffusivity(study.lab, moving[0].body):.11g}")
    cases = tuple(replace(case, diffusivity_factor=factor) for case in study.cases)
    return replace(study, cases=cases)


class Format2(Format4):
    """Reads format 2 as format 4 would hold it.

    It has ellipsoids alone, warnings without kinds, and the knots of all histories in one table.
    """

    _skips_unknown_keys = True

    def _study(self) -> Study:
        study = super()._study()
        if _has_note(study, _GIVEN_DIFFUSIVITY):
            return _with_diffusivity_factors(study)
        if _has_note(study, _INTERACTION_COEFFICIENT) and study.cases[0].sample:
            return replace(study, warnings=(SCALED_AS_THERMAL,))
        return study

    def _solved(self, study: Study) -> dict[int, Parts]:
        return _with_warnings_of_cycles(study, super()._solved(study))

    def _stored_study(self) -> tuple[Json, Array]:
        """The study's keys, and the knots as rows of a time and nine gradients."""
        return get_json(self._file, "card/resolved"), get(self._file, "card/knots")

    def _study_keys(self) -> tuple[Json, Values]:
        (keys, knots), values = self._stored_study(), Values()
        numbers: dict[str, int] = {}
        protocols: list[Json] = []
        for case in keys["cases"]:
            if (protocol := case["protocol"]) is None:
                continue
            case["protocol"] = numbers.setdefault(str(protocol), len(numbers))
            if case["protocol"] < len(protocols):
                continue
            protocols.append(protocol)
            if "knots" in protocol:
                rows = knots[slice(*protocol["knots"])]
                protocol["times"] = values.put(rows[:, 0])
                protocol["gradients"] = values.put(rows[:, 1:].reshape(-1, 3, 3))
        samples = [{"populations": sample} for sample in keys["samples"]]
        return keys | {"protocols": protocols, "samples": samples}, values

    def _part_keys(self, keys: Json) -> Json:
        warnings = [{"kind": None, "text": text} for text in keys.get("warnings", ())]
        return keys | {"warnings": warnings}


# Up to so many entries in a curve, each walker is a group, which keeps the error bars as they were.
_UNGROUPED_ENTRIES = 2**21
_ORIENTATIONS_AT_ONCE = 50_000


def _rate(lab: dict | None, peclet: float) -> float | None:
    """The shear rate in 1/s that gave this Pe, or None without lab units."""
    if lab is None:
        return None
    # Pe has 12 digits, so rounding to 11 gives back the rate as typed.
    return float(f"{peclet / peclet_number(Lab(**lab), 1.0):.11g}")


def _solved_moments(case: Case, averages: Array, errors: dict[str, Array]) -> Moments:
    """Moments from format 1's averages, each component of which may be off by its stated error."""
    mean = to_moments(case, averages, np.empty((0, len(averages))), steady=False).mean
    spread = np.zeros(len(mean))
    spread[HYDRODYNAMIC] = spread[BROWNIAN] = pack(errors["stress"]) / math.sqrt(2)
    spread[SHORT_AXIS], spread[LONG_AXIS] = pack(errors["n1n1"]), pack(errors["n3n3"])
    return Moments(mean, np.diag(spread))


class Format1(Format2):
    """Reads format 1 as format 2 would hold it.

    It has one flow and one set of times for all cases, time blocks for every walker, and the
    orientations of every walker in place of start-up curves. Its solver kept errors by field.
    """

    def _stored_study(self) -> tuple[Json, Array]:
        keys = get_json(self._file, "card/resolved")
        recording = keys["recording"] or {"realizations": 0, "until": None, "every": None}
        shared = {"flow": keys["flow"], "times": keys | recording}
        shared |= dict.fromkeys(("protocol", "sample", "path"))
        keys |= {
            "cases": [
                c | shared | {"rate": _rate(keys["lab"], c["peclet"])} for c in keys["cases"]
            ],
            "method": "walkers" if "walkers" in self._file else "solver",
            "startup": recording["realizations"] is None,
            "trajectories": recording["realizations"] or 0,
        }
        return keys | {"samples": []}, np.empty((0, 10))

    def _kept(self, study: Study) -> int:
        return max(KEPT_REALIZATIONS, study.realizations)

    def _ensemble(self, study: Study, component: Component, plan: Plan, kept: int) -> Ensemble:
        ensemble = Ensemble.of(study, component, plan, kept)
        return replace(ensemble, recorded=study.realizations) if study.startup else ensemble

    def _plans(self, study: Study, root: str) -> list[Plan]:
        plans = []
        for case, keys in zip(study.cases, self._plan_rows(root), strict=True):
            each = 2 ** max(study.realizations - 1, 63).bit_length()
            fitting = 2 ** (_UNGROUPED_ENTRIES // max(keys["records"], 1)).bit_length()
            groups = each if each <= fitting else min(256, max(fitting, 32))
            keys |= {"indirect": False, "groups": groups, "stress_bound": stress_bound(case)}
            plans.append(Plan(**keys))
        return plans

    def _solved(self, study: Study) -> dict[int, Parts]:
        file, solved = self._file, {}
        for name in members(file, "solutions"):
            case, group = study.cases[int(name)], file["solutions"][name]
            errors = {field: np.array(error) for field, error in get_json(group, "errors").items()}
            details = {
                "degree": int(get(group, "degree")),
                "converged": bool(get(group, "converged")),
            }
            density = get(file, f"distribution/{name}/density") if study.distribution else None
            if density is not None:
                details["distribution_converged"] = bool(get(group, "density_converged"))
            answer = Answer(
                "solver",
                _solved_moments(case, get(group, "averages"), errors),
                details=details,
                warnings=tuple(map(Caveat.stored, get_json(group, "warnings"))),
                density=density if density is not None and np.isfinite(density).all() else None,
                stated_errors=errors,
            )
            solved[int(name)] = [(Component(case), answer)]
        return solved

    def totals(self, key: Key) -> PartialSums:
        """Compute the sums over an ensemble from its walkers, since format 1 has none."""
        ensemble = self.run.ensembles[key]
        counts = (
            get(self._file, f"distribution/{key[0]}/counts").ravel() if ensemble.cells else None
        )
        totals = Totals(histogram=counts).filled(ensemble)
        whole = PartialSums.of([], totals, 0)
        for span in Span(key, 0, ensemble.realizations).chunks(ensemble):
            walkers = self.walkers(span)
            seen = PartialSums.of([walkers], Totals(), 0)
            whole = replace(whole + seen, totals=totals)
            if totals.curve:
                self._add_to_curve(ensemble, walkers, totals)
        return whole

    @staticmethod
    def _add_to_curve(ensemble: Ensemble, walkers: Walkers, totals: Totals) -> None:
        """Add what the walkers' stored orientations give to the start-up curve."""
        assert totals.curve is not None
        flow: Flow = ensemble.case.flow
        reached = walkers.samples // ensemble.plan.record_every
        at_once = max(1, _ORIENTATIONS_AT_ONCE // len(reached))
        for begin in range(0, ensemble.plan.records, at_once):
            slots = np.arange(begin, min(begin + at_once, ensemble.plan.records))
            with np.errstate(all="ignore"):
                axes = matrix_from_quaternion(walkers.trajectory[:, slots])
                values = observe(ensemble.case.body, flow, axes) / ensemble.units
            totals.curve.add_walkers(slots, walkers.span.begin, values, slots <= reached[:, None])
