"""How far the fitted values move under assumptions that a good χ² does not confirm.

The fit is repeated from its minimum with a free offset, and with the other family of size
distributions. Neither family is the natural one, so a shift is a warning unless the data exclude
the other family. An offset is different: freeing it moves the values of faultless data by over two
errors in a third of fits, so its shift is a warning only if χ² falls by more than noise would make
it, and otherwise a note.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcsim.fitting.identifiability import NOT_DETERMINED
from hpcsim.fitting.intervals import Minimum
from hpcsim.fitting.objective import Objective
from hpcsim.fitting.outcome import Parameter
from hpcsim.fitting.size_distributions import NAMES, Family
from hpcsim.model.caveat import Caveat, Remark
from hpcsim.model.study import Study

_BEYOND = 2  # errors, for a shift to matter
# The chance of a change in χ², below which it is significant. Noise excludes the true one of two
# families with half of that chance at most.
_SIGNIFICANT = {"offset": 0.01, "family": 0.04}

_CHANGES = "The data are fitted {how} {label}, and then {changes}. "
OFFSET = Caveat(
    "offset",
    _CHANGES + "Check the baseline, the zero of an angle or the solvent's share, and give the data "
    "set an `offset`.",
)
FAMILY = Caveat(
    "family",
    _CHANGES + "Unless you know the family, quote both values, or the weighted mean, which depends "
    "on it less.",
)


@dataclass(frozen=True, eq=False)
class Refit:
    caveat: Caveat
    label: str
    minimum: Minimum

    @property
    def name(self) -> str:
        return self.caveat.kind


def _alternatives(
    objective: Objective, studies: list[Study]
) -> Iterator[tuple[Caveat, str, Objective]]:
    if any(series.offset is not None for series in objective.series):
        freed = objective.with_series(replace(series, offset=None) for series in objective.series)
        yield OFFSET, "with a free offset", freed
    samples = filter(None, (study.cases[0].sample for study in studies))
    sizes = [size for sample in samples for each in sample.populations for size in each.sizes]
    if families := {type(size) for size in sizes if isinstance(size, Family)}:
        others = [name for family, name in NAMES.items() if family not in families]
        label = f"as {others[0]}" if others else "with the families swapped"
        yield FAMILY, label, objective.with_model(replace(objective.model, is_other_family=True))


def refits(minimum: Minimum, studies: list[Study]) -> Iterator[Refit]:
    """The alternative fits that differ from this one, and that there are enough rows for."""
    for caveat, label, objective in _alternatives(minimum.objective, studies):
        if len(minimum.point.residuals) > objective.unknowns:
            point, _ = objective.minimise(minimum.x, precision=1e-3)
            if np.isfinite(point.cost):
                yield Refit(caveat, label, Minimum(objective, point))


def remarks(minimum: Minimum, others: list[Refit], parameters: list[Parameter]) -> Iterator[Remark]:
    """One flaw can mimic the other in part, so only the better refit is warned of."""
    for other in sorted(others, key=lambda each: each.minimum.point.cost):
        gain = minimum.point.cost - other.minimum.point.cost
        better = other.minimum if gain > 0 else minimum
        count = max(1, minimum.freedom - other.minimum.freedom)
        is_significant = better.chance_of_gain(abs(gain), count) < _SIGNIFICANT[other.name]
        if (is_significant and gain < 0) or not (changes := _changes(other, parameters)):
            continue
        how = "better" if is_significant else "about as well"
        if is_significant or other.caveat is FAMILY:
            yield other.caveat(how=how, label=other.label, changes=changes)
            return
        said = _CHANGES.format(how=how, label=other.label, changes=changes)
        yield f"{said}The errors in the table hold only if you can rule that out."


def _changes(other: Refit, parameters: list[Parameter]) -> str:
    """The keys that move well beyond their errors, with their new values."""
    minimum, model = other.minimum, other.minimum.model
    moved = zip(
        model.keys, model.key_values(minimum.x), minimum.key_errors, parameters, strict=True
    )
    return " and ".join(
        f"{variable.key} becomes {variable.with_error(x, spread)}"
        for variable, x, spread, own in moved
        if own.flag != NOT_DETERMINED.kind and abs(own.shifts[other.name]) > _BEYOND * own.error
    )
