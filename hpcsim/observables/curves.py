"""Estimates against time."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from hpcsim.model import Array
from hpcsim.model.moments import Moments, Parts
from hpcsim.model.study import Case, Study
from hpcsim.observables import estimates, field_table, mixing, names
from hpcsim.observables.case_result import NamedArrays, Series
from hpcsim.observables.estimates import Estimates

_CHUNK = 8000  # times × deviations that are worked on at once


def clock(study: Study, case: Case, time: Array) -> Series:
    """The time in the units in which it was typed, and in seconds if the rate is known."""
    if case.protocol:
        time = time + case.protocol.origin
    if not case.rate:
        return {"time": time}
    seconds = time / abs(case.rate)
    return {"time": seconds if study.in_seconds else time, "time_seconds": seconds}


def _chunks(
    parts: Parts, name: str, length: int, with_errors: bool
) -> Iterator[tuple[slice, list[Moments]]]:
    curves = [answer.curves[name] for _, answer in parts]
    each = [curve.moments if with_errors else Moments.exact(curve.mean) for curve in curves]
    span = _CHUNK // max(len(each[0].deviations), 8) + 1
    for first in range(0, length, span):
        chunk = slice(first, min(first + span, length))
        yield chunk, [moments[chunk] for moments in each]


def _groups(wanted: Collection[str] | None) -> tuple[bool, bool, bool]:
    """Whether the wanted fields need the rheology, the orientation, and the errors of that."""
    if wanted is None:
        return True, True, True
    oriented = [name for name in wanted if estimates.is_orientation(name)]
    others = [name for name in wanted if name not in oriented]
    return bool(others), bool(oriented), any(name.endswith("_err") for name in oriented)


@np.errstate(all="ignore")  # what cannot be estimated is NaN
def series(
    study: Study,
    case: Case,
    parts: Parts,
    name: str,
    realizations: float,
    wanted: Collection[str] | None = None,
) -> Series:
    """The curve of that name, which the parts must share. By default it has every estimate."""
    time = mixing.common_times(parts, name)
    assert time is not None
    gradient = np.tile(case.flow.gradient, (len(time), 1, 1))
    if case.protocol:
        gradient = case.protocol.gradient(time)
    counts = np.full(len(time), realizations, float)
    if (behind_each := parts[0][1].curves[name].realizations) is not None:
        counts[:] = behind_each[: len(time)]
    rates = np.full(len(time), case.rate or 0.0)
    times = clock(study, case, time)
    curve = {"time": times["time"]}
    wants_errors = wanted is None or any(name.endswith("_err") for name in wanted)
    with_errors = wants_errors or mixing.has_noise(parts)
    has_rheology, has_orientation, has_orientation_errors = _groups(wanted)
    for chunk, each in _chunks(parts, name, len(time), with_errors):
        moments = mixing.mixed(study, case, parts, each)
        found: Estimates = {}
        if has_rheology:
            found = estimates.rheology(study, case, moments, gradient[chunk])
            found = estimates.with_spread(case, found, counts[chunk])
            found |= estimates.suspension(study, case, found, gradient[chunk], rates[chunk])
        if has_orientation:
            moments = moments if has_orientation_errors else Moments.exact(moments.mean)
            found |= estimates.orientation(study, moments)
        for field, values in names.only(found, wanted).items():
            if field not in curve:
                curve[field] = np.full((len(time), *values.shape[1:]), math.nan)
            curve[field][chunk] = values
    curve |= times | {"gradient": gradient}
    if case.protocol and (positions := case.protocol.position(time)) is not None:
        curve.update(zip("xyz", positions.T, strict=True))
    return NamedArrays(field_table.for_export(curve))


def cycle_sums(moments: Moments, time: Array) -> Moments:
    """(5, 24): the mean over a cycle, and the coefficients of cos t, sin t, cos 3t and sin 3t."""
    waves = [2 * wave(harmonic * time) for harmonic in (1, 3) for wave in (np.cos, np.sin)]
    weights = np.array([np.ones_like(time), *waves]) / (len(time) - 1)
    weights[:, [0, -1]] /= 2
    sums = weights @ moments.mean
    # A harmonic that is absent leaves rounding, which would pass for a result.
    sums[abs(sums) < 1e-14 * abs(moments.mean).max(axis=0)] = 0
    bias = None if moments.bias is None else abs(weights) @ moments.bias
    return Moments(sums, weights @ moments.deviations, bias)
