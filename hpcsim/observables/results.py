"""Assemble the result of a run from its cases' answers.

`case_results` is the way in. For each case it gathers the fields that say what the case is, the
estimates, the curves against time and the warnings. The order of the fields is that of JSON and
CSV, and must not change. `plain_fields` is a quicker way for fits, without errors.
"""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from hpcsim.model import Array
from hpcsim.model.beam import by_layer
from hpcsim.model.caveat import Caveat
from hpcsim.model.moments import Answer, Curve, Moments, PackedCurve, Parts
from hpcsim.model.protocol import Protocol
from hpcsim.model.study import Case, Component, Study
from hpcsim.model.timescales import peclet_number
from hpcsim.observables import estimates
from hpcsim.observables.averages import averager
from hpcsim.observables.case_result import CaseResult, Derivation, NamedArrays, Series
from hpcsim.observables.estimates import Estimates
from hpcsim.observables.fields import REPORTING, for_export, only_fields
from hpcsim.observables.warnings import about_a_case, once_each

if TYPE_CHECKING:
    from hpcsim.observables.scattering import Pattern


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """The cases of a run, as tables, figures and files take them.

    Users get `api.result.Result`, which adds the methods that they call.
    """

    method: str
    complete: bool
    flow: str
    gradient: Array
    viscosity_definition: str
    cases: tuple[CaseResult, ...]
    _study: Study | None = None
    _source: Any = None  # what storage needs to save it
    _jobs: tuple[dict[str, str], ...] = ()  # the run's `writers`

    def __len__(self) -> int:
        return len(self.cases)

    def __iter__(self) -> Iterator[CaseResult]:
        return iter(self.cases)

    def _subset(self, indices: Iterable[int]) -> Self:
        indices, study = list(indices), self._study
        if study:
            study = replace(study, cases=tuple(study.cases[i] for i in indices), typed_order=())
        cases = tuple(self.cases[i] for i in indices)
        return replace(self, cases=cases, _study=study, _source=None)

    def _varies(self, name: str) -> bool:
        """Whether the cases differ in the named field."""
        return len({case.get(name) for case in self.cases}) > 1

    def warnings(self) -> list[str]:
        """List the reasons not to trust a case, each once, after the cases that it concerns."""
        bare = (Case(case["lambda"], case["kappa"], case["peclet"]) for case in self.cases)
        named = zip(self._study.cases if self._study else bare, self.cases, strict=True)
        pairs = [(name, caveat) for name, case in named for caveat in case.caveats]
        return once_each(pairs, len(self))


def _as_typed(value: float) -> float:
    """Round a value to the number that was typed in the card.

    A card's Pe has 12 digits, so 11 give back the number that it was worked out from.
    """
    return float(f"{value:.11g}")


def _shear_over_diffusion(case: Case) -> float:
    """Return γ̇/D, where D is about the middle axis, by which both a rod and a disk tumble."""
    return _as_typed(case.peclet * case.body.resistance[1])


def _brownian_time(study: Study, case: Case) -> float:
    """Return the Brownian time in seconds: μV/kT, divided by any diffusivity factor.

    It is `Case.peclet` over the rate. At rest it has to come from another rate, or from the sizes.
    """
    particle = case.shape, case.lam, case.kappa
    for other in itertools.chain([case], study.cases):
        if other.rate and (other.shape, other.lam, other.kappa) == particle:
            return other.peclet / abs(other.rate)
    return peclet_number(study.lab, 1.0) / case.diffusivity_factor if study.lab else math.nan


def _rate_fields(study: Study, case: Case) -> dict[str, Any]:
    """Return the rate or frequency and the diffusivities in 1/s, if the case has lab units."""
    if case.rate is None:
        return {}
    fields: dict[str, Any] = {"shear_rate": case.rate}
    if case.strain is not None:
        fields = {"angular_frequency": case.rate, "frequency": _as_typed(case.rate / math.tau)}
    return fields | {
        "shear_over_diffusion": _shear_over_diffusion(case),
        "rotational_diffusivity": 1 / (_brownian_time(study, case) * case.body.resistance),
    }


def _zero_shear_of_particle(case: Case) -> float:
    """Return one particle's `eta_total` as Pe → 0, allowing for its diffusivity factor."""
    hydrodynamic = case.body.isotropic_viscosity
    return hydrodynamic + (case.body.zero_shear_viscosity - hydrodynamic) / case.diffusivity_factor


def _zero_shear_viscosity(case: Case, parts: Parts) -> float:
    """Return the case's `eta_total` as Pe → 0, summed by volume over a sample."""
    if case.sample is None:
        return _zero_shear_of_particle(case)
    # Every layer of a beam has the same sample.
    _, parts = next(by_layer(parts), (None, []))
    terms = [each.weight * _zero_shear_of_particle(each.case) for each, _ in parts]
    return sum(terms) if terms else math.nan


def _shape(case: Case) -> str:
    shapes = {each.shape for each in case.sample.populations} if case.sample else {case.shape}
    return " and ".join(sorted(set(map(str, shapes))))


def _description(study: Study, case: Case, parts: Parts) -> dict[str, Any]:
    """Return the fields that say what a case is, as opposed to what was found for it."""
    fields: dict[str, Any] = {"shear_over_diffusion": _shear_over_diffusion(case)}
    if case.path is not None:
        fields["path"] = case.path
    if case.strain is not None:
        fields["strain"] = float(case.strain)
    if case.sample:
        sizes = [size for population in case.sample.populations for size in population.sizes]
        varying = [size for size in sizes if not isinstance(size, float | int)]
        ways = {"volume" if size.by_volume else "number" for size in varying}
        fields["sizes_by"] = " and ".join(sorted(ways)) or "volume"
    if case.cell:
        fields["cell"] = case.cell
    axes = {"short" if is_disk else "long" for is_disk in estimates.disks(case, parts)}
    fields["alignment_axis"] = " and ".join(sorted(axes))
    return fields | {"shape": _shape(case), "view": study.view}


_CHUNK = 8000  # times × deviations that are worked on at once


def _clock(study: Study, case: Case, time: Array) -> Series:
    """Return a curve's time in the units in which it was typed, and in seconds if possible."""
    if case.protocol:
        time = time + case.protocol.origin
    if not case.rate:
        return {"time": time}
    seconds = time / abs(case.rate)
    return {"time": seconds if study.in_seconds else time, "time_seconds": seconds}


def _chunks(
    parts: Parts, name: str, length: int, with_errors: bool
) -> Iterator[tuple[slice, list[Moments]]]:
    """Yield spans of a curve with each component's moments in them, to limit the memory used."""
    curves = [answer.curves[name] for _, answer in parts]
    each = [curve.moments if with_errors else Moments.exact(curve.mean) for curve in curves]
    span = _CHUNK // max(len(each[0].deviations), 8) + 1
    for first in range(0, length, span):
        chunk = slice(first, min(first + span, length))
        yield chunk, [moments[chunk] for moments in each]


def _needed_groups(wanted: Collection[str] | None) -> tuple[bool, bool, bool]:
    """Say whether the wanted fields need the rheology, the orientation, and its errors."""
    if wanted is None:
        return True, True, True
    oriented = [name for name in wanted if estimates.is_orientation(name)]
    others = [name for name in wanted if name not in oriented]
    return bool(others), bool(oriented), any(name.endswith("_err") for name in oriented)


@np.errstate(all="ignore")  # what cannot be estimated is NaN
def _curve_fields(
    study: Study,
    case: Case,
    parts: Parts,
    name: str,
    realizations: float,
    wanted: Collection[str] | None = None,
) -> Series:
    """Work out the wanted estimates at each time of the named curve, or by default all.

    Every one of the `parts` must have that curve.
    """
    time = estimates.common_times(parts, name)
    assert time is not None
    gradient = np.tile(case.flow.gradient, (len(time), 1, 1))
    if case.protocol:
        gradient = case.protocol.gradient(time)
    counts = np.full(len(time), realizations, float)
    if (behind_each := parts[0][1].curves[name].realizations) is not None:
        counts[:] = behind_each[: len(time)]
    rates = np.full(len(time), case.rate or 0.0)
    times = _clock(study, case, time)
    curve = {"time": times["time"]}
    wants_errors = wanted is None or any(name.endswith("_err") for name in wanted)
    with_errors = wants_errors or estimates.has_noise(parts)
    has_rheology, has_orientation, has_orientation_errors = _needed_groups(wanted)
    for chunk, each in _chunks(parts, name, len(time), with_errors):
        moments = estimates.mixed(study, case, parts, each)
        found: Estimates = {}
        if has_rheology:
            found = estimates.rheology(study, case, moments, gradient[chunk])
            found = estimates.with_spread(case, found, counts[chunk])
            found |= estimates.suspension(study, case, found, gradient[chunk], rates[chunk])
        if has_orientation:
            moments = moments if has_orientation_errors else Moments.exact(moments.mean)
            found |= estimates.orientation(study, moments)
        for field, values in only_fields(found, wanted).items():
            if field not in curve:
                curve[field] = np.full((len(time), *values.shape[1:]), math.nan)
            curve[field][chunk] = values
    curve |= times | {"gradient": gradient}
    if case.protocol and (positions := case.protocol.position(time)) is not None:
        curve.update(zip("xyz", positions.T, strict=True))
    return NamedArrays(for_export(curve))


def _by_realization(study: Study, case: Case, parts: Parts) -> Derivation | None:
    """Prepare to work out the fields of each walker, if every component has their averages.

    They are treated as a curve, with a walker in place of each time.
    """
    alone = []
    for component, answer in parts:
        if (means := answer.by_realization) is None:
            return None
        curve = Curve(np.arange(len(means), dtype=float), Moments.exact(means))
        alone.append((component, Answer(answer.method, None, {"walkers": curve})))
    return partial(_walker_fields, study, case, alone) if alone else None


def _walker_fields(
    study: Study, case: Case, parts: Parts, wanted: Collection[str] | None
) -> Series:
    """Work out each walker's estimates, without their errors and whatever needs many walkers."""
    found = _curve_fields(study, case, parts, "walkers", math.nan, wanted)
    return {name: values for name, values in found.items() if f"{name}_err" in found}


def _cycle_sums(moments: Moments, time: Array) -> Moments:
    """Return the mean over a cycle, and the coefficients of cos t, sin t, cos 3t and sin 3t.

    The integrals are by the trapezoidal rule, and the result has shape (5, 24).
    """
    waves = [2 * wave(harmonic * time) for harmonic in (1, 3) for wave in (np.cos, np.sin)]
    weights = np.array([np.ones_like(time), *waves]) / (len(time) - 1)
    weights[:, [0, -1]] /= 2
    sums = weights @ moments.mean
    # A harmonic that is absent leaves rounding, which would pass for a result.
    sums[abs(sums) < 1e-14 * abs(moments.mean).max(axis=0)] = 0
    bias = None if moments.bias is None else abs(weights) @ moments.bias
    return Moments(sums, weights @ moments.deviations, bias)


Answered = Sequence[tuple[Case, Parts]]

_CURVES = ("startup", "blocks", "running", "transient")
_OF_WALKERS = ("realizations", "dt", "duration", "burn_in")


class _Steady:
    """Reads the estimates of a case in steady flow from its answer.

    The two subclasses do the same for the end of a history and for the cycle of an oscillation.
    """

    def __init__(self, case: Case) -> None:
        self.case = case

    @property
    def formulas(self) -> Hashable:
        """A key that is equal for cases whose estimates come from the same formulas."""
        return None

    @property
    def gradient(self) -> Array:
        """The velocity gradient that goes with `moments`."""
        return self.case.flow.gradient

    def moments(self, answer: Answer) -> Moments:
        """Return the moments that the estimates are of, which are NaN until the run has them."""
        return answer.steady or Moments.unknown()

    def estimate(
        self, study: Study, moments: Moments, gradients: Array
    ) -> tuple[Estimates, Estimates]:
        """Return the rheology and the other estimates of stacked cases with these `formulas`."""
        rheology = estimates.rheology(study, self.case, moments, gradients)
        return rheology, estimates.orientation(study, moments)


class _EndOfHistory(_Steady):
    """Reads the estimates at the last instant of steps or of a table."""

    def __init__(self, case: Case, protocol: Protocol) -> None:
        self.case, self.protocol = case, protocol

    @property
    def formulas(self) -> Hashable:
        return estimates.is_ever_extension(self.protocol)

    @property
    def gradient(self) -> Array:
        return self.protocol.gradient(self.protocol.end)

    def moments(self, answer: Answer) -> Moments:
        curve = _finished_curve(self.protocol, answer)
        return curve.last() if curve else Moments.unknown()


class _Cycle(_Steady):
    """Reads the means and the harmonics over one settled cycle of an oscillation."""

    def __init__(self, case: Case, protocol: Protocol) -> None:
        self.case, self.protocol = case, protocol

    @property
    def formulas(self) -> Hashable:
        return self.protocol

    @property
    def gradient(self) -> Array:
        return np.zeros((3, 3))  # the mean over a cycle

    def moments(self, answer: Answer) -> Moments:
        curve = _finished_curve(self.protocol, answer)
        return _cycle_sums(curve.moments, curve.time) if curve else Moments.unknown(5)

    def estimate(
        self, study: Study, moments: Moments, gradients: Array
    ) -> tuple[Estimates, Estimates]:
        rheology, harmonics = estimates.oscillation(study, self.case, moments)
        return rheology, harmonics | estimates.orientation(study, moments[0])


def _reader(case: Case) -> _Steady:
    """Choose how a case's estimates are read from its answer."""
    if case.history:
        return _EndOfHistory(case, case.history)
    if case.protocol:
        return _Cycle(case, case.protocol)
    return _Steady(case)


def _finished_curve(protocol: Protocol, answer: Answer) -> Curve | PackedCurve | None:
    """Return the answer's transient, if it has reached the end of the protocol."""
    curve = answer.curves.get("transient")
    if curve and len(curve.time) and curve.time[-1] >= protocol.end * (1 - 1e-9):
        return curve
    return None


def _split(stacked: Estimates, count: int) -> list[Estimates]:
    """Split the estimates of stacked cases into those of each case."""
    columns = {name: v.tolist() if v.ndim == 1 else v for name, v in stacked.items()}
    return [{name: column[row] for name, column in columns.items()} for row in range(count)]


class _Found(NamedTuple):
    """A case's estimates, in the groups between which its other fields stand."""

    rheology: Estimates
    in_si_units: Estimates
    others: Estimates


def _mean_transmission(study: Study, case: Case, parts: Parts) -> dict[str, float]:
    """Average the transmission over a finished cycle, as a slow detector does.

    That of the mean tensor would miss the light that passes while the axes swing to and fro. The
    mean of the errors bounds the error of the mean.
    """
    names = ("transmission", "transmission_err")
    curve = _curve_fields(study, case, parts, "transient", math.nan, names)
    return {name: float((curve[name][1:] + curve[name][:-1]).mean() / 2) for name in names}


def _stacked_estimates(study: Study, answered: Answered, own: Sequence[Moments]) -> list[_Found]:
    """Work out at once the estimates of cases that share their formulas.

    `own` has the mixed moments of each case.
    """
    first = answered[0][0]
    gradients = np.array([_reader(case).gradient for case, _ in answered])
    rheology, others = _reader(first).estimate(study, Moments.stacked(own), gradients)
    for row, (case, parts) in enumerate(answered):
        if (
            case.is_periodic
            and "transmission" in others
            and np.isfinite(others["transmission"][row])
        ):
            for name, mean in _mean_transmission(study, case, parts).items():
                others[name][row] = mean
        stated_errors = parts[0][1].stated_errors if parts else {}
        for name, error in stated_errors.items():
            if name in rheology:
                rheology[f"{name}_err"][row] = error
    rates = np.array([case.rate or 0.0 for case, _ in answered])
    in_si_units = estimates.suspension(study, first, rheology, gradients, rates)
    groups = (_split(each, len(answered)) for each in (rheology, in_si_units, others))
    return list(map(_Found, *groups))


def _estimates(study: Study, answered: Answered) -> list[_Found]:
    """Work out the estimates of every case.

    Like cases are stacked, since numpy's overhead would otherwise cost as much as the solver.
    """
    alike: dict[Hashable, dict[int, Moments]] = {}
    for index, (case, parts) in enumerate(answered):
        reader = _reader(case)
        kind = estimates.has_noise(parts), reader.formulas, case.rate is None
        parts = parts or [(Component(case), Answer(study.method, None))]
        own = estimates.mixed(study, case, parts, [reader.moments(each) for _, each in parts])
        alike.setdefault((kind, len(own.deviations)), {})[index] = own
    found: dict[int, _Found] = {}
    for group in alike.values():
        stacked = _stacked_estimates(study, [answered[i] for i in group], list(group.values()))
        found.update(zip(group, stacked, strict=True))
    return [found[index] for index in range(len(answered))]


def _method(study: Study, case: Case, parts: Parts) -> str:
    """Name the method that answered a case, or that is expected to."""
    if not parts:
        return "solver" if case.is_linear else study.method
    return "walkers" if estimates.has_noise(parts) else "solver"


def _convergence(study: Study, parts: Parts, details: dict[str, Any]) -> dict[str, Any]:
    """Return the solver's degree and whether it converged. They are empty for the walkers."""
    checks = ["converged"]
    if study.distribution:
        checks.append("distribution_converged")
    if estimates.has_noise(parts):
        return {"degree": math.nan} | dict.fromkeys(checks)
    return {"degree": details.get("degree", 0)} | {
        name: bool(details.get(name, details.get("converged"))) for name in checks
    }


def _fields(study: Study, case: Case, parts: Parts, found: _Found) -> dict[str, Any]:
    """Put all the fields of a case together, in the order of JSON and CSV."""
    method, details = _method(study, case, parts), estimates.details(parts)
    reporting = REPORTING[study.method]
    fields: dict[str, Any] = dict(zip(("lambda", "kappa"), case.reported_ratios, strict=True))
    fields["peclet"] = case.thermal_peclet
    fields |= {name: details.get(name, math.nan) for name in _OF_WALKERS}
    if reporting.leads_with_convergence:
        fields |= _convergence(study, parts, details)
    fields |= estimates.with_spread(case, found.rheology, fields["realizations"])
    fields["eta_zero_shear"] = _zero_shear_viscosity(case, parts)
    fields |= _rate_fields(study, case) | found.in_si_units | {"warnings": [], "method": method}
    if reporting.varies_by_case:
        fields |= _convergence(study, parts, details)
    fields |= _description(study, case, parts) | found.others
    fields |= estimates.moduli(study, case, found.others)
    return {name: v.item() if getattr(v, "ndim", 1) == 0 else v for name, v in fields.items()}


@dataclass(frozen=True, eq=False)
class _Components(Sequence[CaseResult]):
    """The results of a sample's components, each worked out when it is read.

    A sample may have hundreds, and few users look at them.
    """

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
        answered = [(each.case, [(each.alone(), answer)]) for each, answer in chosen]
        pairs = zip(chosen, _estimates(self.study, answered), strict=True)
        return [self._alone(component, answer, found) for (component, answer), found in pairs]

    def _alone(self, component: Component, answer: Answer, found: _Found) -> CaseResult:
        """Make the result that a component would have as a case of its own."""
        case, lab = component.case, self.study.lab
        lab = lab and replace(lab, semi_axes=component.semi_axes, shape=case.shape)
        study, parts = replace(self.study, lab=lab, cases=(case,)), [(component.alone(), answer)]
        fields = _fields(study, case, parts, found)
        semi_axes = component.semi_axes if case.has_geometry else [math.nan] * 3
        fields.update(share=component.weight, semi_axes=np.array(semi_axes, float))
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
    pattern: "Pattern | None" = None,
) -> CaseResult:
    """Make a `CaseResult` from its fields, adding the warnings, components and curves."""
    fields["warnings"] = list(map(str, warnings))
    extras: dict[str, Any] = {"caveats": tuple(warnings), "scattering": pattern}
    if case.sample and parts and not case.cell:
        extras["components"] = _Components(study, parts, series)
    if series:
        for name in _CURVES:
            if estimates.common_times(parts, name) is not None:
                derive = partial(_curve_fields, study, case, parts, name, fields["realizations"])
                # The walkers' moments, with their many deviations, are larger than their curves.
                extras[name] = derive() if estimates.has_noise(parts) else derive
        extras["distribution"] = estimates.distribution(study, case, parts)
        extras["_averager"] = averager(case, parts, extras["distribution"])
        extras["_by_realization"] = _by_realization(study, case, parts)
        if len(parts) == 1 and (paths := parts[0][1].trajectories):
            extras["trajectories"] = dict(paths) | _clock(study, case, paths["time"])
    return CaseResult(for_export(fields), **extras)


def _all_fields(study: Study, answered: Answered) -> list[dict[str, Any]]:
    pairs = zip(answered, _estimates(study, answered), strict=True)
    return [_fields(study, *answer, found) for answer, found in pairs]


@np.errstate(all="ignore")  # what cannot be estimated is NaN, and the warnings say why
def case_results(study: Study, answered: Answered, series: bool = True) -> list[CaseResult]:
    """Make the result of each case from the answers for its components.

    A case without parts is not done yet. `series` adds curves, distributions and patterns.
    """
    results = []
    for (case, parts), fields in zip(answered, _all_fields(study, answered), strict=True):
        warnings = about_a_case(study, case, parts, fields)
        pattern = None
        if series and study.scattering and parts:
            from hpcsim.observables.scattering import pattern_of  # which imports scipy

            pattern, caveats = pattern_of(study, case, parts)
            warnings += caveats
        results.append(_completed(study, case, parts, fields, warnings, series, pattern))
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
    """Work out the fields of cases, or of their named curve, at the least cost.

    Their `_err` fields mean nothing.
    """
    bare = [(case, _without_errors(parts)) for case, parts in answered]
    if curve is None:
        return _all_fields(study, bare)
    curves: list[dict[str, Any]] = []
    for case, parts in bare:
        if estimates.common_times(parts, curve) is None:
            curves.append({})
        else:
            curves.append(_curve_fields(study, case, parts, curve, math.nan))
    return curves


def result_of(study: Study, method: str, complete: bool, cases: Iterable[CaseResult]) -> ResultData:
    """Gather the results of a study's cases into that of the run."""
    flow = study.flow
    definition = (study.cases[0].protocol or flow).viscosity_definition
    return ResultData(method, complete, flow.name, flow.gradient, definition, tuple(cases), study)
