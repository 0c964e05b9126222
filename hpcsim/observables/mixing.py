"""From the answers for a sample's components to one for the whole, weighted by volume."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcsim.model import Array
from hpcsim.model.body import Body
from hpcsim.model.grid import Distribution
from hpcsim.model.moments import (
    BROWNIAN,
    LONG_AXIS,
    MOMENT_COUNT,
    SHORT_AXIS,
    Moments,
    Parts,
    relative_deviations,
)
from hpcsim.model.sample import Population
from hpcsim.model.study import Case, Optics, Study

# Two tensors depend on the shape as well as on the moments, so they are formed for each component
# and follow its moments into the sum: A, and the permittivity per volume fraction. Both traceless.
ALIGNMENT = slice(MOMENT_COUNT, MOMENT_COUNT + 6)
PERMITTIVITY = slice(MOMENT_COUNT + 6, MOMENT_COUNT + 12)

# The walkers' sum over sizes is not refined. This is its usual error, which a coarser sum may miss.
_FIXED_RULE_ERROR = 3e-4

_MERGES: dict[str, Any] = {"degree": max, "converged": all, "distribution_converged": all}


def _has_equal_sizes(population: Population) -> bool:
    sizes = [population.sizes[index] for index in population.axes]
    fixed = [size for size in sizes if isinstance(size, float | int)]
    return len(set(population.axes)) < 3 or len(set(fixed)) < len(fixed)


def disks(case: Case, parts: Parts) -> list[bool]:
    """Which components are aligned by their normal: those whose two longer sizes are equal.

    Among triaxial particles, one whose width happens to equal its length is not singled out.
    """
    possible = case.sample is None or any(map(_has_equal_sizes, case.sample.populations))
    shapes = [component.case for component, _ in parts] or [case]
    return [possible and 1 < each.lam <= each.kappa * (1 + 1e-9) for each in shapes]


def _polarisability(body: Body, optics: Optics) -> Array:
    """What a particle that is thin against the wavelength adds to the permittivity.

    The two values are those along its short and its long axis, less that along the middle one.
    """
    solvent = optics.solvent**2
    contrast = np.square(optics.particle) - solvent
    by_axis = contrast / (1 + body.depolarisation * contrast / solvent)
    return by_axis[::2] - by_axis[1]


def _extended(moments: Array, is_disk: bool, polarisability: Array | None) -> Array:
    short, long = moments[..., SHORT_AXIS], moments[..., LONG_AXIS]
    tensors = [moments, short if is_disk else long]
    if polarisability is not None:
        tensors.append(polarisability[0] * short + polarisability[1] * long)
    return np.concatenate(tensors, axis=-1)


def mixed(study: Study, case: Case, parts: Parts, moments: Sequence[Moments]) -> Moments:
    """The sum of a set of moments for each part, with `ALIGNMENT` and any `PERMITTIVITY` appended.

    A sample's last three deviations are those of its quadrature.
    """
    optics = study.optics
    shape = (*moments[0].mean.shape[:-1], (PERMITTIVITY if optics else ALIGNMENT).stop)
    count, is_sample = max(len(each.deviations) for each in moments), len(parts) > 1
    total = np.zeros((1 + count + 3 * is_sample, *shape))
    biases = []
    for (component, answer), each, is_disk in zip(parts, moments, disks(case, parts), strict=True):
        response = _polarisability(component.case.body, optics) if optics else None
        rows = _extended(np.concatenate([each.mean[None], each.deviations]), is_disk, response)
        # The methods took kT from the diffusivity, which the factor has changed.
        rows[..., BROWNIAN] /= component.case.diffusivity_factor
        if is_sample and (change := component.weight - component.coarse_weight):
            total[-1] += change * rows[0]
            if answer.method == "walkers":
                total[-3:-1] += relative_deviations(rows[0], _FIXED_RULE_ERROR * component.weight)
        rows *= component.weight
        total[: len(rows)] += rows
        if each.bias is not None:
            bias = _extended(each.bias, is_disk, None if response is None else abs(response))
            bias[..., BROWNIAN] /= component.case.diffusivity_factor
            biases.append(component.weight * bias)
    return Moments(total[0], total[1:], np.sum(biases, axis=0) if biases else None)


def common_times(parts: Parts, name: str) -> Array | None:
    """The times of a curve as far as all components have come; None if theirs differ."""
    if not parts or any(name not in answer.curves for _, answer in parts):
        return None
    times = [answer.curves[name].time for _, answer in parts]
    shortest = min(times, key=len)
    others = [each[: len(shortest)] for each in times if each is not shortest]
    agree = not others or np.allclose(others, shortest, 1e-9, 0)
    return shortest if agree and len(shortest) else None


def has_noise(parts: Parts) -> bool:
    """Whether the walkers answered for any component, so that the errors are statistical."""
    return any(answer.method == "walkers" for _, answer in parts)


def details(parts: Parts) -> dict[str, Any]:
    """The highest degree, convergence if all have it, and the least of the walkers' settings."""
    found: dict[str, list[Any]] = {}
    for _, answer in parts:
        for name, value in answer.details.items():
            found.setdefault(name, []).append(value)
    return {name: _MERGES.get(name, min)(values) for name, values in found.items()}


def distribution(study: Study, case: Case, parts: Parts) -> Distribution | None:
    densities = [(c.weight, answer.density) for c, answer in parts if answer.density is not None]
    if not parts or len(densities) < len(parts) or (grid := study.grid(case)) is None:
        return None
    total = np.zeros(grid.shape)
    for weight, density in densities:
        total += weight * density
    return Distribution(grid, total) if np.isfinite(total).all() else None
