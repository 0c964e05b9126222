"""Reads format 3, which is laid out as format 4 but may hold wrong curves of the solver.

Its compiled integrator ended a Taylor series at the first negligible term. Where a changing
gradient has no strain, every other term vanishes, so the series ended too soon. Both passes did the
same, and the stated errors do not show it.

Reads format 2 as format 4 would hold it. Only the differences are here.

Format 2 has ellipsoids alone, warnings without kinds, and the knots of all histories in one table.

Reads format 1 as format 2 would hold it. Only the differences are here.

Format 1 has one flow and one set of times for all cases, time blocks for every walker, and the
orientations of every walker in place of start-up curves. Its solver kept errors by field.
"""

import math
from dataclasses import replace

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.flow import Flow
from hpcsim.model.jeffery import matrix_from_quaternion, observe, pack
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
from hpcsim.storage import schema
from hpcsim.storage.format4 import Format4
from hpcsim.storage.schema import Json, Values, get, get_json, members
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
from hpcsim.walkers.plan import Plan, stress_bound

# MERGED storage.format3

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


def with_warnings_of_cycles(study: Study, solved: dict[int, Parts]) -> dict[int, Parts]:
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
    """Whether a case's answer has this warning, from format 3 or from a later copy of it."""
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
    """Only particles with an axis of symmetry went through the compiled integrator."""
    if component.case.body.symmetry_axis is None:
        return answer
    return replace(answer, warnings=(*answer.warnings, WRONG_AFTER_REST))


class Format3(Format4):
    def _solved(self, study: Study) -> dict[int, Parts]:
        solved = super()._solved(study)
        for index, parts in solved.items():
            protocol = study.cases[index].protocol
            if isinstance(protocol, History) and _comes_near_rest(protocol):
                solved[index] = [(each, _with_warning(each, answer)) for each, answer in parts]
        return with_warnings_of_cycles(study, solved)


# MERGED storage.format2

_ELLIPSOID = {"shape": "ellipsoid"}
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
    """A measured diffusivity must not rescale kT in the stress, as it once did."""
    assert study.lab is not None
    moving = [case for case in study.cases if case.peclet]
    if not moving:
        return study
    given = abs(moving[0].rate or 0) / (moving[0].peclet * moving[0].body.resistance[1])
    factor = float(f"{given / tumbling_diffusivity(study.lab, moving[0].body):.11g}")
    cases = tuple(replace(case, diffusivity_factor=factor) for case in study.cases)
    return replace(study, cases=cases)


class Format2(Format4):
    def _study(self) -> Study:
        study = super()._study()
        if _has_note(study, _GIVEN_DIFFUSIVITY):
            return _with_diffusivity_factors(study)
        if _has_note(study, _INTERACTION_COEFFICIENT) and study.cases[0].sample:
            return replace(study, warnings=(SCALED_AS_THERMAL,))
        return study

    def _solved(self, study: Study) -> dict[int, Parts]:
        return with_warnings_of_cycles(study, super()._solved(study))

    def _stored_study(self) -> tuple[Json, Array]:
        """The keys, and the knots as rows of a time and nine gradients."""
        return get_json(self._file, "card/resolved"), get(self._file, "card/knots")

    def _study_keys(self) -> tuple[Json, Values]:
        (keys, knots), values = self._stored_study(), Values()
        numbers: dict[str, int] = {}
        protocols: list[Json] = []
        for case in keys["cases"]:
            case |= _ELLIPSOID | {"diffusivity_factor": 1.0}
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
                protocol["position_unit"] = None
        samples = [
            {"populations": [part | _ELLIPSOID for part in sample], "is_thermal": True}
            for sample in keys["samples"]
        ]
        keys |= {"protocols": protocols, "samples": samples, "view": "z", "warnings": []}
        return keys | {"lab": keys["lab"] and keys["lab"] | _ELLIPSOID}, values

    def _part_keys(self, keys: Json) -> Json:
        warnings = [{"kind": None, "text": text} for text in keys.get("warnings", ())]
        return keys | _ELLIPSOID | {"warnings": warnings}


# MERGED storage.format1

_PLAN = (
    *("dt", "steps_per_sample", "single", "gentle", "relaxation_time"),
    *("samples", "skipped", "record_every", "records"),
)
# Up to so many entries in a curve, each walker is a group, which keeps the error bars as they were.
_UNGROUPED_ENTRIES = 2**21
_ORIENTATIONS_AT_ONCE = 50_000


def _rate(lab: dict | None, peclet: float) -> float | None:
    if lab is None:
        return None
    # Pe has 12 digits, so rounding to 11 gives back the rate as typed.
    return float(f"{peclet / peclet_number(Lab(**lab), 1.0):.11g}")


def _solved_moments(case: Case, averages: Array, errors: dict[str, Array]) -> Moments:
    """Each component may be off by its own stated error."""
    mean = to_moments(case, averages, np.empty((0, len(averages))), steady=False).mean
    spread = np.zeros(len(mean))
    spread[HYDRODYNAMIC] = spread[BROWNIAN] = pack(errors["stress"]) / math.sqrt(2)
    spread[SHORT_AXIS], spread[LONG_AXIS] = pack(errors["n1n1"]), pack(errors["n3n3"])
    return Moments(mean, np.diag(spread))


class Format1(Format2):
    def _stored_study(self) -> tuple[schema.Json, Array]:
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
        keys |= {"samples": [], "optics": None, "in_seconds": False, "typed_order": [], "notes": []}
        return keys, np.empty((0, 10))

    def _kept(self, study: Study) -> int:
        return max(KEPT_REALIZATIONS, study.realizations)

    def _ensemble(self, study: Study, component: Component, plan: Plan, kept: int) -> Ensemble:
        ensemble = Ensemble.of(study, component, plan, kept)
        return replace(ensemble, recorded=study.realizations) if study.startup else ensemble

    def _plans(self, study: Study, root: str) -> list[Plan]:
        columns = [get(self._file, f"cases/{name}").tolist() for name in _PLAN]
        plans = []
        for case, *row in zip(study.cases, *columns, strict=True):
            keys = dict(zip(_PLAN, row, strict=True))
            each = 2 ** max(study.realizations - 1, 63).bit_length()
            fitting = 2 ** (_UNGROUPED_ENTRIES // max(keys["records"], 1)).bit_length()
            groups = each if each <= fitting else min(256, max(fitting, 32))
            keys |= {"indirect": False, "groups": groups, "stress_bound": stress_bound(case)}
            plans.append(Plan(**{schema.PLAN[name]: value for name, value in keys.items()}))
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
