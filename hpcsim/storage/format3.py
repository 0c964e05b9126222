"""Reads format 3, which is laid out as format 4 but may hold wrong curves of the solver.

Its compiled integrator ended a Taylor series at the first negligible term. Where a changing
gradient has no strain, every other term vanishes, so the series ended too soon. Both passes did the
same, and the stated errors do not show it.
"""

from dataclasses import replace

import numpy as np

from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Answer, Parts
from hpcsim.model.protocol import History
from hpcsim.model.study import Component, Study
from hpcsim.storage.format4 import Format4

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
