"""Results as users see them, whichever method made them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcsim.physics import Array
from hpcsim.physics.grid import Distribution
from hpcsim.study import Case, Study

# Arrays against "time", under the names of the estimates: "eta", "eta_err", "n3n3", …
Series = dict[str, Array]


@dataclass(frozen=True, eq=False)
class CaseResult(Mapping[str, Any]):
    """One shape at one Péclet number: a mapping with the fields of `show --json`.

    An estimate that does not exist is NaN. The attributes are None unless the run made them.
    """

    fields: dict[str, Any]
    distribution: Distribution | None = field(default=None, repr=False)
    # The ensemble at instants from t = 0.
    startup: Series | None = field(default=None, repr=False)
    # The ensemble averaged over each time block, burn-in included; "time" is the block's middle.
    blocks: Series | None = field(default=None, repr=False)
    # The estimate from the end of the burn-in up to "time".
    running: Series | None = field(default=None, repr=False)
    # "time", and "axes"[realization, time, i] = nⁱ in lab components.
    trajectories: Series | None = field(default=None, repr=False)
    # The ensemble along a protocol; for an oscillation, over one settled cycle.
    transient: Series | None = field(default=None, repr=False)
    components: "Sequence[CaseResult] | None" = field(default=None, repr=False)

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.fields)

    def __len__(self) -> int:
        return len(self.fields)


@dataclass(frozen=True, eq=False)
class Result:
    """The cases of a run, ordered by lambda, then kappa, then peclet."""

    method: str  # "walkers" or "solver"
    complete: bool
    flow: str
    gradient: Array
    viscosity_definition: str
    cases: tuple[CaseResult, ...]
    _study: Study | None = field(default=None, repr=False)
    _source: Any = field(default=None, repr=False)  # what storage needs to save it

    def array(self, name: str) -> Array:
        """One field of every case, with the cases along the first axis."""
        return np.array([case[name] for case in self.cases], dtype=float)

    def warnings(self) -> list[str]:
        """Every case's reasons not to trust it, each after the name of its case."""
        return [
            f"{Case(case['lambda'], case['kappa'], case['peclet'])}: {warning}"
            for case in self.cases
            for warning in case["warnings"]
        ]

    def table(self) -> list[dict[str, Any]]:
        """A flat row for each case, as `pandas.DataFrame` and `csv.DictWriter` take them."""
        return [dict(_flatten(case)) for case in self.cases]


def _flatten(case: CaseResult) -> Iterator[tuple[str, Any]]:
    for name, value in case.items():
        stem, suffix = (name[:-4], "_err") if name.endswith("_err") else (name, "")
        if name == "warnings":
            yield name, " | ".join(value)
        elif np.ndim(value) == 2:
            for i, j in zip(*np.triu_indices(3), strict=True):
                yield f"{stem}_{'xyz'[i]}{'xyz'[j]}{suffix}", float(value[i, j])
        elif np.ndim(value) == 1:
            for axis, component in enumerate(value, start=1):
                yield f"{stem}_{axis}{suffix}", float(component)
        else:
            yield name, math.nan if value is None else value
