"""The result of a case on a mesh: its fields at each point, and the warnings about them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.maps import CONVERGED, NOT_CONVERGED, OUTSIDE, SEEN, WAITING, Map
from hpcsim.model.moments import MOMENT_COUNT, SHORT_AXIS, Answer, Moments, Parts
from hpcsim.model.study import Case, Study
from hpcsim.observables import estimates, light
from hpcsim.observables.case_result import CaseResult, NamedArrays, Series
from hpcsim.observables.estimates import Estimates
from hpcsim.observables.fields import for_export, only_fields
from hpcsim.observables.results import ResultData, case_result
from hpcsim.observables.warnings import NOT_SOLVED

if TYPE_CHECKING:
    from hpcsim.observables.scattering import Pattern

# As the wanted fields of a map: all of them, but without values.
NAMES_ONLY = ("*",)
_CHUNK = 2000  # points that are worked on at once
# A mean along a beam has these of the rheology. A mean stress is nothing that is measured.
_OF_A_BEAM = ("n1n1", "n2n2", "n3n3")

PARTLY_SOLVED = replace(NOT_SOLVED, template="{count:,} of {total:,} points are not solved yet.")
POINTS_NOT_CONVERGED = Caveat(
    "points not converged",
    "Not converged: {count:,} of {total:,} points fall short of solver.tolerance, as their _err "
    "shows. The alignment there is too sharp for solver.max_time, or varies too fast along a beam, "
    "or the particles remember more turns of an eddy than are traced.",
)
ALL_OUTSIDE = Caveat(
    "all points outside", "No point is in the fluid. Check mesh.points and their unit."
)


def _parts(found: Map) -> Parts:
    """Pair each component with an answer that says only how the solver has fared."""
    sites = found.sites
    is_converged = not np.isin(sites.state, (WAITING, NOT_CONVERGED)).any()
    details = {"degree": int(sites.degree.max()), "converged": is_converged}
    return [(each, Answer("solver", None, details=details)) for each in found.components]


def _estimates(
    study: Study,
    case: Case,
    found: Map,
    parts: Parts,
    rows: np.ndarray,
    wanted: Collection[str] | None,
) -> Estimates:
    """Work out at least the wanted estimates at some sites, or all for None."""
    mesh, sites = study.mesh, found.sites
    assert mesh is not None and case.rate is not None
    moments = estimates.mixed(study, case, parts, found.moments(rows))
    gradient, values = sites.gradient[rows], {}
    if wanted is None or not all(n in "xyz" or estimates.is_orientation(n) for n in wanted):
        values = estimates.rheology(study, case, moments, gradient)
        del values["eta_noise"]
        if mesh.beam_has_depth:
            values = {n: v for n, v in values.items() if n.removesuffix("_err") in _OF_A_BEAM}
        else:
            rates = np.full(len(rows), case.rate)
            values |= estimates.suspension(study, case, values, gradient, rates)
    if wanted is not None and not any(name.endswith("_err") for name in wanted):
        moments = Moments.exact(moments.mean)  # the errors of the alignment take the most time
    if mesh.beam_has_depth:
        depth = sites.depth[rows]
        return values | estimates.orientation(study, moments, depth) | {"path_length": depth}
    return values | estimates.orientation(study, moments) | {"gradient": gradient}


@np.errstate(all="ignore")  # what cannot be estimated is NaN
def map_fields(study: Study, case: Case, found: Map, wanted: Collection[str] | None) -> Series:
    """Work out the wanted fields at each of the mesh's points, or all for None.

    Points outside the fluid, and those not solved yet, have NaN.
    """
    mesh, parts = study.mesh, _parts(found)
    assert mesh is not None
    has_moments = np.isfinite(found.sites.moments[:, :, 0].sum(axis=1))
    positions, points = mesh.points, np.flatnonzero(has_moments[mesh.site_of_point])
    if wanted is NAMES_ONLY:
        wanted, positions, points = None, positions[:0], points[:0]

    def at(sites: np.ndarray) -> Mapping[str, Array]:
        return only_fields(_estimates(study, case, found, parts, sites, wanted), wanted)

    # Any one site shows which fields there are, and their shapes.
    columns = {
        name: np.full((len(positions), *each.shape[1:]), math.nan)
        for name, each in at(np.zeros(1, int)).items()
    }
    for first in range(0, len(points), _CHUNK):
        chunk = points[first : first + _CHUNK]
        for name, each in at(mesh.site_of_point[chunk]).items():
            columns[name][chunk] = each
    return NamedArrays(dict(zip("xyz", positions.T, strict=True)) | for_export(columns))


def _too_retarding(study: Study, case: Case, found: Map, parts: Parts) -> list[Caveat]:
    """Warn if the layers along some beams retard the light too much to be summed."""
    mesh, sites = study.mesh, found.sites
    assert mesh is not None
    if not (mesh.beam_has_depth and study.optics and study.lab and study.lab.volume_fraction):
        return []
    if study.optics.is_weak:  # a fit's volume fraction is then only nominal
        return []
    retardances: list[Array] = []
    angles: list[Array] = []
    rows = np.flatnonzero(sites.state >= CONVERGED)
    for first in range(0, len(rows), _CHUNK):
        chunk = rows[first : first + _CHUNK]
        seen = np.nan_to_num(sites.layers[chunk])
        # These tensors have only what the light sees.
        layers = np.zeros((*seen.shape[:-1], MOMENT_COUNT))
        along, _, mixed = SHORT_AXIS.start + np.add.outer(SEEN[study.view], [0, 6])
        layers[..., along], layers[..., mixed] = seen.real, seen.imag / 2
        each = [Moments.exact(layers[:, :, index]) for index in range(len(parts))]
        moments = Moments.exact(estimates.mixed(study, case, parts, each).mean)
        values = estimates.orientation(study, moments)
        retardances.append(values["birefringence"] * sites.depth[chunk, None])
        angles.append(values["extinction_angle"])
    if not retardances:
        return []
    return light.too_retarding(study.optics, np.concatenate(retardances), np.concatenate(angles))


def map_warnings(study: Study, case: Case, found: Map) -> list[Caveat]:
    """Warn of points that are not solved or not converged, and of means that do not hold."""
    assert study.mesh is not None
    states, total = found.sites.state[study.mesh.site_of_point], len(study.mesh.points)
    warnings = []
    for state, caveat in ((WAITING, PARTLY_SOLVED), (NOT_CONVERGED, POINTS_NOT_CONVERGED)):
        if count := np.count_nonzero(states == state):
            warnings.append(caveat(count=count, total=total))
    if (states == OUTSIDE).all():
        warnings.append(ALL_OUTSIDE)
    return warnings + _too_retarding(study, case, found, _parts(found))


class PointPatterns(dict[str, Array]):
    """The patterns at a mesh's points, with the names of a `Pattern`.

    Each intensity is [point, q, azimuth]. `of_points` has each point's own `Pattern`, or None.
    """

    def __init__(self, of_points: "list[Pattern | None]") -> None:
        self.of_points = of_points
        for name, values in next(filter(None, of_points)).items():
            if values.ndim > 1:
                absent = np.full_like(values, math.nan)
                values = np.array([each[name] if each else absent for each in of_points])
            self[name] = values


def _patterns(
    study: Study, case: Case, found: Map
) -> tuple[PointPatterns | None, tuple[Caveat, ...]]:
    """Work out the pattern at each point that has one, and one warning of each kind about them."""
    from hpcsim.observables.scattering import pattern_of  # which imports scipy

    assert study.mesh is not None
    bare = replace(study, mesh=None)
    by_site = [
        pattern_of(bare, case, parts) if parts else (None, []) for parts in found.sites.parts
    ]
    caveats = {caveat.kind: caveat for _, own in by_site for caveat in own}
    patterns = [by_site[site][0] for site in study.mesh.site_of_point]
    return PointPatterns(patterns) if any(patterns) else None, tuple(caveats.values())


def by_point(result: ResultData) -> ResultData:
    """Make a case of each point with a pattern, as tables and figures of patterns take them.

    The point's position is its `path`. A result that has no such patterns is left as it is.
    """
    study = result._study
    if not (study and study.mesh and any(case.scattering for case in result)):
        return result
    unit, cases, asked = study.mesh.length_unit, [], []
    for own, case in zip(study.cases, result, strict=True):
        patterns = getattr(case.scattering, "of_points", [])
        for point, pattern in zip(study.mesh.points, patterns, strict=False):
            if pattern:
                name = f"({', '.join(f'{x:.6g}' for x in point)}) {unit}"
                fields = case.fields | {"path": name}
                cases.append(CaseResult(fields, caveats=case.caveats, scattering=pattern))
                asked.append(replace(own, path=name))
    study = replace(study, cases=tuple(asked), typed_order=())
    return replace(result, cases=tuple(cases), _study=study, _source=None)


@np.errstate(all="ignore")
def map_result(study: Study, case: Case, found: Map, series: bool = True) -> CaseResult:
    """Make the result of a case on a mesh, whose estimates are in its `map`.

    `series` adds the patterns.
    """
    parts = _parts(found)
    bare = case_result(study, case, parts, series=False)
    caveats = (*bare.caveats, *map_warnings(study, case, found))
    patterns: Any = None
    if series and study.scattering:
        patterns, about_patterns = _patterns(study, case, found)
        caveats += about_patterns
    fields = {
        name: value
        for name, value in bare.fields.items()
        if not (name.endswith(("_err", "_std")) or f"{name}_err" in bare)
    }
    fields["warnings"] = list(map(str, caveats))
    derive = partial(map_fields, study, case, found)
    return CaseResult(fields, map=derive, caveats=caveats, scattering=patterns)


def on_a_mesh(result: ResultData) -> ResultData:
    """Say in a result that its flow is a mesh's, and what the viscosities mean there."""
    definition = "eta_total = Σ:E / (2 E:E) with the E of that point, and eta its hydrodynamic part"
    return replace(result, flow="mesh", viscosity_definition=definition)
