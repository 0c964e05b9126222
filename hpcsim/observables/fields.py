"""From a case's answer to its fields. Their order is that of JSON and CSV, and must not change."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcsim.model import Array
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Answer, Curve, Moments, Parts
from hpcsim.model.study import Case, Component, Study
from hpcsim.observables import caveats, curves, estimates, field_table, metadata, mixing
from hpcsim.observables.case_result import CaseResult
from hpcsim.observables.estimates import Estimates
from hpcsim.observables.result import ResultData

Answered = Sequence[tuple[Case, Parts]]

_CURVES = ("startup", "blocks", "running", "transient")
_OF_WALKERS = ("realizations", "dt", "duration", "burn_in")


def _own_moments(case: Case, answer: Answer) -> Moments:
    """What a case's own estimates are of: the steady state, a protocol's end, or a cycle's sums."""
    if case.protocol is None:
        return answer.steady or Moments.unknown()
    curve = answer.curves.get("transient")
    is_cycle = case.is_periodic
    if not (curve and len(curve.time) and curve.time[-1] >= case.protocol.end * (1 - 1e-9)):
        return Moments.unknown(5) if is_cycle else Moments.unknown()
    return curves.cycle_sums(curve.moments, curve.time) if is_cycle else curve.last()


def _split(stacked: Estimates, count: int) -> list[Estimates]:
    columns = {name: v.tolist() if v.ndim == 1 else v for name, v in stacked.items()}
    return [{name: column[row] for name, column in columns.items()} for row in range(count)]


def _last_gradient(case: Case) -> Array:
    """The gradient that goes with `_own_moments`; for a cycle, its mean."""
    if case.is_periodic:
        return np.zeros((3, 3))
    return case.protocol.gradient(case.protocol.end) if case.protocol else case.flow.gradient


def _formulas(case: Case) -> Hashable:
    """Equal for cases whose estimates come from the same formulas."""
    if case.protocol is None or case.is_periodic:
        return case.protocol
    return estimates.is_ever_extension(case.protocol)


class _Found(NamedTuple):
    """A case's estimates, in the groups between which its other fields stand."""

    rheology: Estimates
    in_si_units: Estimates
    others: Estimates


def _stacked_estimates(study: Study, answered: Answered, own: Sequence[Moments]) -> list[_Found]:
    """The estimates of cases that share their formulas, from the `own` moments of each."""
    first = answered[0][0]
    moments = Moments.stacked(own)
    gradients = np.array([_last_gradient(case) for case, _ in answered])
    if first.is_periodic:
        rheology, others = estimates.oscillation(study, first, moments)
        moments = moments[0]
    else:
        rheology, others = estimates.rheology(study, first, moments, gradients), {}
    others |= estimates.orientation(study, moments)
    for row, (_, parts) in enumerate(answered):
        for name, error in parts[0][1].stated_errors.items() if parts else ():
            if name in rheology:
                rheology[f"{name}_err"][row] = error
    rates = np.array([case.rate or 0.0 for case, _ in answered])
    in_si_units = estimates.suspension(study, first, rheology, gradients, rates)
    groups = (_split(each, len(answered)) for each in (rheology, in_si_units, others))
    return list(map(_Found, *groups))


def _estimates(study: Study, answered: Answered) -> list[_Found]:
    """Like cases are stacked, since numpy's overhead would cost as much as the solver."""
    alike: dict[Hashable, dict[int, Moments]] = {}
    for index, (case, parts) in enumerate(answered):
        kind = mixing.has_noise(parts), _formulas(case), case.rate is None
        parts = parts or [(Component(case), Answer(study.method, None))]
        own = mixing.mixed(study, case, parts, [_own_moments(case, each) for _, each in parts])
        alike.setdefault((kind, len(own.deviations)), {})[index] = own
    found: dict[int, _Found] = {}
    for group in alike.values():
        stacked = _stacked_estimates(study, [answered[i] for i in group], list(group.values()))
        found.update(zip(group, stacked, strict=True))
    return [found[index] for index in range(len(answered))]


def _method(study: Study, case: Case, parts: Parts) -> str:
    if not parts:
        return "solver" if case.is_linear else study.method
    return "walkers" if mixing.has_noise(parts) else "solver"


def _of_solver(study: Study, method: str, details: dict[str, Any]) -> dict[str, Any]:
    checks = ("converged", "distribution_converged")[: 2 if study.distribution else 1]
    if method == "walkers":
        return {"degree": math.nan} | dict.fromkeys(checks)
    return {"degree": details.get("degree", 0)} | {
        name: bool(details.get(name, details.get("converged"))) for name in checks
    }


def _fields(study: Study, case: Case, parts: Parts, found: _Found) -> dict[str, Any]:
    method, details = _method(study, case, parts), mixing.details(parts)
    of_solver = _of_solver(study, method, details)
    fields: dict[str, Any] = {"lambda": case.lam, "kappa": case.kappa}
    fields["peclet"] = case.thermal_peclet
    fields |= {name: details.get(name, math.nan) for name in _OF_WALKERS}
    if study.method == "solver":
        fields |= of_solver
    fields |= estimates.with_spread(case, found.rheology, fields["realizations"])
    fields["eta_zero_shear"] = metadata.zero_shear_viscosity(case, parts)
    fields |= metadata.rates(study, case) | found.in_si_units | {"warnings": [], "method": method}
    if study.method == "auto":
        fields |= of_solver
    fields |= metadata.description(study, case, parts) | found.others
    fields |= estimates.moduli(study, case, found.others)
    return {name: v.item() if getattr(v, "ndim", 1) == 0 else v for name, v in fields.items()}


@dataclass(frozen=True, eq=False)
class _Components(Sequence[CaseResult]):
    """Worked out when they are read: a sample may have hundreds, and few users look at them."""

    study: Study
    parts: Parts
    series: bool

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[CaseResult]:
        return iter(self[:])

    @np.errstate(all="ignore")
    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, slice):
            position = range(len(self))[index]
            return self[position : position + 1][0]
        chosen = self.parts[index]
        answered = [(each.case, [(Component(each.case), answer)]) for each, answer in chosen]
        pairs = zip(chosen, _estimates(self.study, answered), strict=True)
        return [self._alone(component, answer, found) for (component, answer), found in pairs]

    def _alone(self, component: Component, answer: Answer, found: _Found) -> CaseResult:
        case, lab = component.case, self.study.lab
        lab = lab and replace(lab, semi_axes=component.semi_axes, shape=case.shape)
        study, parts = replace(self.study, lab=lab, cases=(case,)), [(Component(case), answer)]
        fields = _fields(study, case, parts, found)
        fields.update(share=component.weight, semi_axes=np.array(component.semi_axes, float))
        return _completed(study, case, parts, fields, answer.warnings, self.series)

    def __repr__(self) -> str:
        return f"<{len(self)} components>"


def _completed(
    study: Study,
    case: Case,
    parts: Parts,
    fields: dict[str, Any],
    warnings: Sequence[Caveat],
    series: bool,
) -> CaseResult:
    fields["warnings"] = list(map(str, warnings))
    extras: dict[str, Any] = {"caveats": tuple(warnings)}
    if case.sample and parts:
        extras["components"] = _Components(study, parts, series)
    if series:
        for name in _CURVES:
            if mixing.common_times(parts, name) is not None:
                derive = partial(curves.series, study, case, parts, name, fields["realizations"])
                # The walkers' moments, with their many deviations, are larger than their curves.
                extras[name] = derive() if mixing.has_noise(parts) else derive
        extras["distribution"] = mixing.distribution(study, case, parts)
        if len(parts) == 1 and (paths := parts[0][1].trajectories):
            extras["trajectories"] = dict(paths) | curves.clock(study, case, paths["time"])
    return CaseResult(field_table.for_export(fields), **extras)


def _all_fields(study: Study, answered: Answered) -> list[dict[str, Any]]:
    pairs = zip(answered, _estimates(study, answered), strict=True)
    return [_fields(study, *answer, found) for answer, found in pairs]


@np.errstate(all="ignore")  # what cannot be estimated is NaN, and the warnings say why
def case_results(study: Study, answered: Answered, series: bool = True) -> list[CaseResult]:
    """A case without parts is not done yet. `series` adds curves and distributions."""
    results = []
    for (case, parts), fields in zip(answered, _all_fields(study, answered), strict=True):
        warnings = caveats.about_a_case(study, case, parts, fields)
        results.append(_completed(study, case, parts, fields, warnings, series))
    return results


def case_result(study: Study, case: Case, parts: Parts, series: bool = True) -> CaseResult:
    return case_results(study, [(case, parts)], series)[0]


def _without_errors(parts: Parts) -> Parts:
    bare = []
    for component, answer in parts:
        steady = answer.steady and Moments.exact(answer.steady.mean)
        exact = {n: Curve(c.time, Moments.exact(c.mean)) for n, c in answer.curves.items()}
        bare.append((component, Answer(answer.method, steady, exact, answer.details)))
    return bare


@np.errstate(all="ignore")
def plain_fields(
    study: Study, answered: Answered, curve: str | None = None
) -> list[dict[str, Any]]:
    """The fields of cases, or of their named curve, at least cost: their `_err` mean nothing."""
    bare = [(case, _without_errors(parts)) for case, parts in answered]
    if curve is None:
        return _all_fields(study, bare)
    return [
        {}
        if mixing.common_times(parts, curve) is None
        else curves.series(study, case, parts, curve, math.nan)
        for case, parts in bare
    ]


def result_of(study: Study, method: str, complete: bool, cases: Iterable[CaseResult]) -> ResultData:
    flow = study.flow
    definition = (study.cases[0].protocol or flow).viscosity_definition
    return ResultData(method, complete, flow.name, flow.gradient, definition, tuple(cases), study)
