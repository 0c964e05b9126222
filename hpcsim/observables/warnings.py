"""The reasons not to trust a number that hold for either method, each with its remedy.

These are a suspension that is not dilute, a value lost in its noise, and a sample that mixes
rods with disks. The file also condenses the warnings of many components or cases into a few
lines.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hpcsim.errors import counted
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Parts
from hpcsim.model.quadrature import components_of
from hpcsim.model.shapes import family
from hpcsim.model.study import Case, Component, Study
from hpcsim.observables import estimates
from hpcsim.observables.case_result import CaseResult
from hpcsim.observables.fields import REPORTING, find
from hpcsim.observables.text import with_error
from hpcsim.walkers.warnings import MEAN_OVER_STARTUP, NO_SAMPLES

# A suspension is dilute while the spheres that its particles sweep fill less than this of it.
_DILUTE_SWEPT_FRACTION = 0.1
# An estimate this many errors from zero, or fewer, could be noise alone.
_SIGNIFICANT = 3
_NOISY_ANGLE = 10.0  # degrees
_ROUNDING = 1e-14
# A smaller share of rods among disks, or the reverse, lowers the order parameter by under 2 %.
_NEGLIGIBLE_SHARE = 0.01

NOISE_REMEDY = "Use more realizations, or the solver where it converges."
_SAMPLING_REMEDY = (
    "In steady shear at weak noise, steps_per_sample: 1 with dt: auto sharpens n1, n2 and the "
    "angles far more cheaply than more realizations do."
)
NOT_DILUTE = Caveat(
    "not dilute",
    "The suspension is not dilute: at volume fraction {fraction:g} the spheres that these "
    "particles sweep take up {swept:.3g} of the volume, and their interactions are left out. "
    "It is dilute below a volume fraction of about {limit:.2g}.",
)
MOSTLY_NOISE = Caveat("mostly noise", "{name} = {value} is mostly noise. " + NOISE_REMEDY)
RODS_AND_DISKS = Caveat(
    "rods and disks",
    "Disks are {share:.3g} % of this sample's volume. order_parameter, anisotropy and "
    "alignment_angle average their normals with the other particles' long axes, which point "
    "another way, so they understate the alignment of both. Read those of the components, with "
    "show --components{where}.",
)
NOT_SOLVED = Caveat("not solved", "Not solved yet.")
_IN_SOME_COMPONENTS = (
    "In {count} of {total} components, with {share:.2g} % of the volume, such as {example}: {inner}"
)


def _swept_volume(case: Case) -> float:
    """Return the volume of the sphere that a particle sweeps, over the particle's own."""
    swept = math.pi / 6 * case.lam**2 / case.kappa / family(case.shape).filling(case.lam)
    if case.has_geometry:
        return swept
    # The sphere resists turning more than any body within it, which gives the lower bound. The
    # upper one is that of the most slender rod.
    resistance = float(case.body.resistance.max())
    return min(max(swept, resistance / 6), 6 * resistance)


def dilute_limit(case: Case, components: Sequence[Component] = ()) -> float:
    """Return the volume fraction below which the particles seldom meet."""
    components = components or components_of(case)
    return _DILUTE_SWEPT_FRACTION / sum(c.weight * _swept_volume(c.case) for c in components)


def before_running(study: Study, case: Case, components: Sequence[Component] = ()) -> list[Caveat]:
    """List the warnings about a case that are known before it runs. Its result has them too."""
    found = list(study.warnings)
    if study.lab and (fraction := study.lab.volume_fraction):
        limit = dilute_limit(case, components)
        if fraction > limit * (1 + 1e-9):
            swept = _DILUTE_SWEPT_FRACTION * fraction / limit
            found.append(NOT_DILUTE(fraction=fraction, swept=swept, limit=limit))
    return found


def is_mostly_noise(name: str, value: Any, error: Any) -> Any:
    """Whether a value is lost in a statistical error of that size."""
    limit = _NOISY_ANGLE if find(name).is_angle else abs(value) / _SIGNIFICANT
    return (error > limit) & (error > _ROUNDING)


def noise_remedy(study: Study | None, names: Iterable[str]) -> str:
    """Say what to do when the named fields are mostly noise."""
    if study is None or study.steps_per_sample == 1 or study.startup:
        return NOISE_REMEDY
    has_steady_shear = any(case.flow.xy_shear_rate and not case.protocol for case in study.cases)
    would_gain = any(name.endswith(("n1", "n2")) or "_angle" in name for name in names)
    return f"{NOISE_REMEDY} {_SAMPLING_REMEDY}" if has_steady_shear and would_gain else NOISE_REMEDY


def _noise(parts: Parts, fields: Mapping[str, Any]) -> list[Caveat]:
    """Warn if the case's viscosity is mostly noise."""
    name = "eta_prime" if "eta_prime" in fields else "eta_total"
    value, error = fields[name], fields[f"{name}_err"]
    if not (estimates.has_noise(parts) and is_mostly_noise(name, value, error)):
        return []
    return [MOSTLY_NOISE(name=name, value=with_error(value, error))]


def _rods_and_disks(case: Case, parts: Parts) -> list[Caveat]:
    """Warn if a sample has both rods and disks, whose alignments partly cancel.

    Spheres count as neither: they lower the order parameter, but rightly so.
    """
    disks = rods = 0.0
    for (component, _), is_disk in zip(parts, estimates.disks(case, parts), strict=True):
        if is_disk:
            disks += component.weight
        elif component.case.body.is_aligned_by_flow:
            rods += component.weight
    if min(disks, rods) <= _NEGLIGIBLE_SHARE * (disks + rods):
        return []
    return [
        RODS_AND_DISKS(share=100 * disks, where=" after a run without `cell`" if case.cell else "")
    ]


def is_mean_over_startup(case: CaseResult) -> bool:
    """Whether the walkers' time averages began before the start-up was over."""
    return any(caveat.kind == MEAN_OVER_STARTUP.kind for caveat in case.caveats)


def by_kind(pairs: Iterable[tuple[Any, Caveat]]) -> list[list[tuple[Any, Caveat]]]:
    """Group pairs of a subject and a warning by the kind of the warning."""
    groups: dict[str, list[tuple[Any, Caveat]]] = {}
    for subject, caveat in pairs:
        groups.setdefault(caveat.kind, []).append((subject, caveat))
    return list(groups.values())


def _of_components(parts: Parts) -> list[Caveat]:
    """Condense the warnings of a sample's components to one of each kind.

    Each is in the words of the component with the largest share.
    """
    found = []
    for group in by_kind((each, caveat) for each, answer in parts for caveat in answer.warnings):
        component, caveat = max(group, key=lambda pair: pair[0].weight)
        if len(group) < len(parts):
            caveat = Caveat(caveat.kind, _IN_SOME_COMPONENTS)(
                count=len(group),
                total=len(parts),
                share=100 * sum(each.weight for each, _ in group),
                example=str(component.case),
                inner=caveat,
            )
        found.append(caveat)
    return found


def about_a_case(study: Study, case: Case, parts: Parts, fields: Mapping[str, Any]) -> list[Caveat]:
    """List all the warnings about a case, given its answers and its fields."""
    if not parts:
        waiting = NO_SAMPLES if REPORTING[study.method].has_noise else NOT_SOLVED
        return [waiting, *before_running(study, case)]
    found = before_running(study, case, [each for each, _ in parts])
    if len(parts) > 1:
        found += _rods_and_disks(case, parts) + _of_components(parts)
    else:
        found += parts[0][1].warnings
    return found + _noise(parts, fields)


def once_each(pairs: Iterable[tuple[Any, Caveat]], cases: int) -> list[str]:
    """Turn pairs of a case and a warning into lines, with no warning repeated.

    `cases` is how many cases the run has.
    """
    lines = []
    for group in by_kind(pairs):
        subjects: dict[str, list[Any]] = {}
        for case, caveat in group:
            subjects.setdefault(str(caveat), []).append(case)
        shown = [f"{_some(each, cases)}: {text}" for text, each in subjects.items()]
        # Several sentences of one kind about the same cases, as a card may give, are all kept.
        others = {id(case) for case, _ in group} - set(map(id, next(iter(subjects.values()))))
        if len(shown) > 3 and others:
            more = counted(len(others), "more case")
            shown = [f"{shown[0]} Likewise, with other numbers, in {more}."]
        lines += shown
    return lines


def _some(some: list[Any], cases: int) -> str:
    """Name a few of a run's cases, or count them if they are many."""
    if len(some) == cases > 1:
        return f"all {cases:,} cases" if cases > 2 else "both cases"
    if len(some) < 3:
        return " and ".join(map(str, some))
    return f"{some[0]} and {len(some) - 1:,} more cases"
