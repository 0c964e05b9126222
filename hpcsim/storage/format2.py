"""Reads format 2 as format 4 would hold it. Only the differences are here.

Format 2 has ellipsoids alone, warnings without kinds, and the knots of all histories in one table.
"""

from dataclasses import replace

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Parts
from hpcsim.model.study import Study
from hpcsim.model.thermal import tumbling_diffusivity
from hpcsim.storage.datasets import Values, get, get_json
from hpcsim.storage.format3 import with_warnings_of_cycles
from hpcsim.storage.format4 import Format4
from hpcsim.storage.schema import Json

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
