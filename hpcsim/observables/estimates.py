"""The formulas that turn moments into estimates, each with its error.

With Σ the particles' mean stress, E the strain rate, and A = ⟨nn⟩ of the particle's own axis:

    intrinsic viscosity    η = Σ:E / (2 E:E)
    suspension's stress    σ = μ|γ̇| (2E + φΣ)
    order parameter        S = (3a − 1)/2, where a is the largest eigenvalue of A
    anisotropy and angle   the modulus and half the phase of A_xx − A_yy + 2i A_xy, seen along z

`mixed` first sums the moments of a sample's components by volume. `rheology`, `suspension`,
`orientation` and `oscillation` then give the estimates, at one instant or at many. An error is
the larger of what the moments' deviations give and what their bias allows. A symmetric tensor is
packed along the last axis as xx, yy, zz, yz, zx, xy.

An estimate added here and to `fields` is in every case, curve, table and file, old ones too.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from hpcsim.model import Array, beam
from hpcsim.model.flow import NAMED_GRADIENTS, Flow
from hpcsim.model.grid import Distribution
from hpcsim.model.jeffery import pack, unpack
from hpcsim.model.moments import (
    BROWNIAN,
    HYDRODYNAMIC,
    ISOTROPIC,
    LONG_AXIS,
    MOMENT_COUNT,
    SHORT_AXIS,
    Moments,
    Parts,
    relative_deviations,
)
from hpcsim.model.protocol import Protocol
from hpcsim.model.sample import Population
from hpcsim.model.study import Case, Component, Optics, Study
from hpcsim.observables import light
from hpcsim.observables.fields import REPORTING, find

# Two tensors depend on the shape as well as on the moments, so they are formed for each component
# and follow its moments into the sum: A, and the permittivity per volume fraction. Both traceless.
_ALIGNMENT = slice(MOMENT_COUNT, MOMENT_COUNT + 6)
_PERMITTIVITY = slice(MOMENT_COUNT + 6, MOMENT_COUNT + 12)

# The walkers' sum over sizes is not refined. This is its usual error, which a coarser sum may miss.
_FIXED_RULE_ERROR = 3e-4

# How the details of a sample's components are combined. Any other detail takes its least value.
_MERGES: dict[str, Any] = {"degree": max, "converged": all, "distribution_converged": all}


def _has_equal_sizes(population: Population) -> bool:
    """Whether two sizes are the same in every particle of a population."""
    sizes = [population.sizes[index] for index in population.axes]
    fixed = [size for size in sizes if isinstance(size, float | int)]
    return len(set(population.axes)) < 3 or len(set(fixed)) < len(fixed)


def disks(case: Case, parts: Parts) -> list[bool]:
    """Say for each component whether it is a disk, whose alignment is that of its normal.

    A disk's two longer sizes are equal. Among triaxial particles, one whose width happens to
    equal its length is not singled out.
    """
    possible = case.sample is None or any(map(_has_equal_sizes, case.sample.populations))
    shapes = [component.case for component, _ in parts] or [case]
    return [possible and 1 < each.lam <= each.kappa * (1 + 1e-9) for each in shapes]


def _polarisability(component: Component, optics: Optics) -> Array:
    """Return what a particle that is thin against the wavelength adds to the permittivity.

    The two values are those along its short and its long axis, less that along the middle one.
    """
    solvent = optics.solvent**2
    indices = component.material.particle_index or optics.particle
    assert indices is not None
    contrast = np.square(indices) - solvent
    by_axis = contrast / (1 + component.case.body.depolarisation * contrast / solvent)
    return by_axis[::2] - by_axis[1]


def _extended(moments: Array, is_disk: bool, polarisability: Array | None) -> Array:
    """Append to one component's moments its tensor A and, with optics, its permittivity."""
    short, long = moments[..., SHORT_AXIS], moments[..., LONG_AXIS]
    tensors = [moments, short if is_disk else long]
    if polarisability is not None:
        tensors.append(polarisability[0] * short + polarisability[1] * long)
    return np.concatenate(tensors, axis=-1)


def mixed(study: Study, case: Case, parts: Parts, moments: Sequence[Moments]) -> Moments:
    """Sum the moments of a case's components, weighted by volume, and along any beam.

    `moments` has one set for each of the `parts`. The sum has `_ALIGNMENT` appended, and with
    optics `_PERMITTIVITY` too. A sample's last three deviations are those of its quadrature.
    """
    optics = study.optics
    shape = (*moments[0].mean.shape[:-1], (_PERMITTIVITY if optics else _ALIGNMENT).stop)
    count, is_sample = max(len(each.deviations) for each in moments), len(parts) > 1
    of_quadrature = 3 if is_sample else 0
    total = np.zeros((1 + count + of_quadrature, *shape))
    biases = []
    for (component, answer), each, is_disk in zip(parts, moments, disks(case, parts), strict=True):
        response = _polarisability(component, optics) if optics else None
        rows = _extended(np.concatenate([each.mean[None], each.deviations]), is_disk, response)
        # The methods took kT from the diffusivity, which the factor has changed.
        rows[..., BROWNIAN] /= component.case.diffusivity_factor
        weight, coarse_weight = beam.weights_by_moment(component.layer, shape[-1], component.shares)
        if is_sample and (change := weight - coarse_weight).any():
            total[-1] += change * rows[0]
            if REPORTING[answer.method].has_noise:
                inexact = np.where(change, weight, 0)
                total[-3:-1] += inexact * relative_deviations(rows[0], _FIXED_RULE_ERROR)
        rows *= weight
        total[: len(rows)] += rows
        if each.bias is not None:
            bias = _extended(each.bias, is_disk, None if response is None else abs(response))
            bias[..., BROWNIAN] /= component.case.diffusivity_factor
            biases.append(weight * bias)
    if case.cell:
        total, biases = beam.mirrored(total), [beam.mirrored(each) for each in biases]
    return Moments(total[0], total[1:], np.sum(biases, axis=0) if biases else None)


def common_times(parts: Parts, name: str) -> Array | None:
    """Return the times of the named curve, as far as all components have come.

    The result is None if a component lacks the curve or has other times.
    """
    if not parts or any(name not in answer.curves for _, answer in parts):
        return None
    times = [answer.curves[name].time for _, answer in parts]
    shortest = min(times, key=len)
    others = [each[: len(shortest)] for each in times if each is not shortest]
    agree = not others or np.allclose(others, shortest, 1e-9, 0)
    return shortest if agree and len(shortest) else None


def has_noise(parts: Parts) -> bool:
    """Whether the walkers answered for any component, so that the errors are statistical."""
    return any(REPORTING[answer.method].has_noise for _, answer in parts)


def details(parts: Parts) -> dict[str, Any]:
    """Combine the details of the components' answers into those of the case.

    It gets the highest degree, convergence if all have it, and the least of the walkers'
    settings.
    """
    found: dict[str, list[Any]] = {}
    for _, answer in parts:
        for name, value in answer.details.items():
            found.setdefault(name, []).append(value)
    return {name: _MERGES.get(name, min)(values) for name, values in found.items()}


def distribution(study: Study, case: Case, parts: Parts) -> Distribution | None:
    """Sum the components' densities of orientation by volume, or return None if one lacks it."""
    densities = [(c.weight, answer.density) for c, answer in parts if answer.density is not None]
    if not parts or len(densities) < len(parts) or (grid := study.grid(case)) is None:
        return None
    total = np.zeros(grid.shape)
    for weight, density in densities:
        total += weight * density
    return Distribution(grid, total) if np.isfinite(total).all() else None


Estimates = dict[str, Array]

_AXES = ("n1n1", "n2n2", "n3n3")
_TENSORS = ("stress", *_AXES)
_OFF_DIAGONAL_TWICE = np.array([1, 1, 1, 2, 2, 2])
# Where the tensors that have an alignment stand among the mixed moments.
_ORIENTING = np.r_[_ALIGNMENT, SHORT_AXIS, LONG_AXIS, _PERMITTIVITY].reshape(4, 6)
_EXTENSIONS = [flow for flow in map(Flow.named, NAMED_GRADIENTS) if flow.trouton_ratio]
_TROUTON_RATIOS = np.array([flow.trouton_ratio for flow in _EXTENSIONS])
_EXTENSION_DIRECTIONS = np.transpose(
    [flow.gradient.ravel() / np.linalg.norm(flow.gradient) for flow in _EXTENSIONS]
)


def _norm(deviations: Array) -> Array:
    """Return the root sum of squares of the deviations, which is the error that they imply."""
    return np.sqrt(np.add.reduce(deviations * deviations))


def _strain(gradient: Array) -> Array:
    """Return the strain rate E of a velocity gradient, packed."""
    return pack(gradient + gradient.swapaxes(-1, -2)) / 2


def _trouton_ratios(gradient: Array) -> Array:
    """Return each gradient's Trouton ratio, or NaN if it is no multiple of a named extension."""
    entries = gradient.reshape(*gradient.shape[:-2], 9)
    squares = np.einsum("...i,...i", entries, entries)[..., None]
    is_along = (entries @ _EXTENSION_DIRECTIONS) ** 2 > (1 - 1e-12) * squares
    return np.where(is_along.any(axis=-1), is_along @ _TROUTON_RATIOS, math.nan)


def is_ever_extension(protocol: Protocol) -> bool:
    """Whether a protocol's flow is at some time a multiple of a named extension."""
    return bool(np.isfinite(_trouton_ratios(protocol.extremes)).any())


def _trouton_ratio(study: Study, case: Case, gradient: Array) -> Array | float | None:
    """Return the case's Trouton ratio at each gradient; None without an extensional viscosity."""
    if case.history is None:
        return study.flow.trouton_ratio
    return _trouton_ratios(gradient) if is_ever_extension(case.history) else None


def _linear(moments: Array, probe: Array, trouton: Array | float | None) -> Estimates:
    """Work out the estimates that are linear in the moments.

    Being linear, the same formulas turn deviations into errors. The product of `probe` with a
    stress is its viscosity.
    """
    hydrodynamic, brownian = moments[..., HYDRODYNAMIC], moments[..., BROWNIAN]
    short, long = moments[..., SHORT_AXIS], moments[..., LONG_AXIS]
    stress = hydrodynamic + brownian
    eta = np.einsum("...i,...i", hydrodynamic, probe)
    eta_brownian = np.einsum("...i,...i", brownian, probe)
    found = {
        "eta": eta,
        "eta_brownian": eta_brownian,
        "eta_total": eta + eta_brownian,
        "n1": stress[..., 0] - stress[..., 1],
        "n2": stress[..., 1] - stress[..., 2],
        "stress": stress,
        "n1n1": short,
        "n2n2": -short - long,
        "n3n3": long,
    }
    if trouton is not None:
        found["eta_extensional"] = trouton * found["eta_total"]
    return found


def _biases(bias: Array, probe: Array, trouton: Array | float | None) -> Estimates:
    """Bound how far the estimates of `_linear` can be off, given the bias of the moments.

    Each component of a tensor may be off in either direction.
    """
    component = np.arange(bias.shape[-1]) % 6
    rows = np.array([bias * (component == each) for each in range(6)])
    return {name: abs(each).sum(axis=0) for name, each in _linear(rows, probe, trouton).items()}


def rheology(study: Study, case: Case, moments: Moments, gradient: Array) -> Estimates:
    """Work out the stresses, the viscosities and the second moments of the axes.

    Moments with a bias also give `eta_noise`, the error of `eta` without it, for `with_spread`.
    """
    strain = _strain(gradient)
    # Σ:E / (2 E:E) is the product of the stress with this. It is NaN at rest.
    probe = strain * _OFF_DIAGONAL_TWICE
    probe = probe / (2 * (probe * strain).sum(axis=-1, keepdims=True))
    trouton = _trouton_ratio(study, case, gradient)
    # The mean and its deviations go through the formulas together.
    rows = np.concatenate([moments.mean[None], moments.deviations])
    biases = {} if moments.bias is None else _biases(moments.bias, probe, trouton)
    found = {}
    for name, each in _linear(rows, probe, trouton).items():
        # The product with zero makes the error NaN wherever the value is.
        value, error = each[0], _norm(each[1:]) + 0 * each[0]
        if biases:
            if name == "eta":
                found["eta_noise"] = error
            error = np.maximum(error, biases[name])
        if name in _TENSORS:
            if name in _AXES:
                value = value + ISOTROPIC
            value, error = unpack(value), unpack(error)
        found[name], found[f"{name}_err"] = value, error
    return found


def suspension(
    study: Study, case: Case, intrinsic: Estimates, gradient: Array, rates: Array
) -> Estimates:
    """Work out the stress μ|γ̇| (2E + φΣ) and viscosities of the whole suspension, in SI units.

    `rates` has γ̇ for each gradient, since several cases may be stacked. The result is empty
    without lab units and a volume fraction.
    """
    lab = study.lab
    if not (lab and lab.viscosity and lab.volume_fraction and case.rate is not None):
        return {}
    solvent, pascals = 2 * _strain(gradient), lab.viscosity * abs(rates)
    trouton, found = _trouton_ratio(study, case, gradient), {}
    for name, source, unit, solvent_part in (
        ("viscosity", "eta_total", lab.viscosity, 1.0),
        ("extensional_viscosity", "eta_extensional", lab.viscosity, trouton),
        ("n1", "n1", pascals, solvent[..., 0] - solvent[..., 1]),
        ("n2", "n2", pascals, solvent[..., 1] - solvent[..., 2]),
        ("stress", "stress", pascals[:, None, None], unpack(solvent)),
    ):
        if solvent_part is not None:
            total = solvent_part + lab.volume_fraction * intrinsic[source]
            found[f"suspension_{name}"] = unit * total + 0.0
            found[f"suspension_{name}_err"] = (
                unit * lab.volume_fraction * intrinsic[f"{source}_err"]
            )
    return found


def is_orientation(name: str) -> bool:
    """Whether a field comes from `orientation`."""
    return name.startswith("order_parameter") or find(name).is_viewed


def orientation(study: Study, moments: Moments, path_length: Array | None = None) -> Estimates:
    """Work out the alignment of the particle's own, short and long axis, and the optics.

    `path_length`, in metres for each of the stacked moments, takes the place of the card's.
    """
    tensors = _ORIENTING[: 4 if study.optics else 3]
    mean = moments.mean[..., tensors]
    values = alignment_values(mean, study.view)
    errors = 0 * values
    if len(moments.deviations):
        errors += alignment_errors(mean, moments.deviations[..., tensors], study.view)
    if moments.bias is not None:
        errors = np.maximum(errors, _alignment_biases(mean, moments.bias[..., tensors], study.view))
    found = {}

    def add(name: str, measure: int, tensor: int) -> None:
        found[name] = values[measure, ..., tensor]
        found[f"{name}_err"] = errors[measure, ..., tensor]

    order, anisotropy, angle = range(3)
    permittivity = 3
    for tensor, suffix in enumerate(("", "_short", "_long")):
        add(f"order_parameter{suffix}", order, tensor)
        add(f"alignment_angle{suffix}", angle, tensor)
        add(f"anisotropy{suffix}", anisotropy, tensor)
    if study.optics:
        if study.lab and study.lab.volume_fraction:
            to_index = study.lab.volume_fraction / (2 * study.optics.solvent)
            for each in (values, errors):
                each[anisotropy, ..., permittivity] *= to_index
            add("birefringence", anisotropy, permittivity)
            depth = study.optics.path_length if path_length is None else path_length
            if depth is not None:
                found["retardance"] = depth * found["birefringence"]
                found["retardance_err"] = depth * found["birefringence_err"]
                found |= _transmission(study.optics, study.view, moments, depth * to_index)
        add("extinction_angle", angle, permittivity)
    for column, axis in enumerate("xyz", start=_ALIGNMENT.start):
        value, error = moments.mean[..., column], _norm(moments.deviations[..., column])
        if moments.bias is not None:
            error = np.maximum(error, moments.bias[..., column])
        found[f"order_parameter_{axis}"] = 1.5 * value
        found[f"order_parameter_{axis}_err"] = 1.5 * error + 0 * value
    return found


def _transmission(optics: Optics, view: str, moments: Moments, factor: Array | float) -> Estimates:
    """Work out the transmission, if there are polarisers and a wavelength.

    `factor` turns the anisotropy of the permittivity into a retardance.
    """
    if optics.polariser is None or optics.wavelength is None:
        return {}
    retardance = factor * _in_plane(moments.mean[..., _PERMITTIVITY], view)
    deviations = factor * _in_plane(moments.deviations[..., _PERMITTIVITY], view)
    bias = None
    if moments.bias is not None:
        bounds, (first, second, mixed) = moments.bias[..., _PERMITTIVITY], _PLANE_COMPONENTS[view]
        bias = factor * (bounds[..., first] + bounds[..., second] + 2j * bounds[..., mixed])
    return {
        "transmission": light.transmission(optics, retardance),
        "transmission_err": light.transmission_error(optics, retardance, deviations, bias),
    }


def oscillation(study: Study, case: Case, sums: Moments) -> tuple[Estimates, Estimates]:
    """Work out an oscillation's mean rheology, and the harmonics η′ and η″ of its viscosity.

    `sums` come from `results._cycle_sums`: the mean, then the coefficient of each wave.
    """
    assert case.protocol
    peak = case.protocol.gradient(0.0)
    each = rheology(study, case, sums, peak)
    means = {}
    for name, (mean, in_phase, *_) in each.items():
        is_viscosity = find(name).is_viscosity or name == "eta_noise"
        means[name] = in_phase if is_viscosity else mean
    found = {}
    names = ("eta_prime", "eta_double_prime", "eta_prime_3", "eta_double_prime_3")
    for row, name in enumerate(names, start=1):
        found[name], found[f"{name}_err"] = each["eta_total"][row], each["eta_total_err"][row]
    return means, found


def moduli(study: Study, case: Case, harmonics: Estimates) -> Estimates:
    """Work out the moduli of the whole suspension, where there are harmonics and units."""
    lab = study.lab
    if "eta_prime" not in harmonics:
        return {}
    if not (lab and lab.viscosity and lab.volume_fraction and case.rate):
        return {}
    pascals, found = lab.viscosity * abs(case.rate), {}
    for name, source, solvent_part in (
        ("storage_modulus", "eta_double_prime", 0),
        ("loss_modulus", "eta_prime", 1),
    ):
        found[name] = pascals * (solvent_part + lab.volume_fraction * harmonics[source])
        found[f"{name}_err"] = pascals * lab.volume_fraction * harmonics[f"{source}_err"]
    storage, loss = found["storage_modulus"], found["loss_modulus"]
    storage_error, loss_error = found["storage_modulus_err"], found["loss_modulus_err"]
    size = np.hypot(storage, loss)
    error = np.hypot(storage * storage_error, loss * loss_error) / size
    phase_error = np.hypot(loss * storage_error, storage * loss_error) / size**2
    return found | {
        "complex_modulus": size,
        "complex_modulus_err": error,
        "complex_viscosity": size / abs(case.rate),
        "complex_viscosity_err": error / abs(case.rate),
        "phase_angle": np.degrees(np.arctan2(loss, storage)),
        "phase_angle_err": np.degrees(phase_error),
    }


def with_spread(case: Case, found: Estimates, realizations: Array | float) -> Estimates:
    """Add `eta_std`, the spread of η over the realizations, to the estimates of `rheology`."""
    found = dict(found)
    noise = found.pop("eta_noise", found["eta_err"])
    # A sample's error has that of its quadrature too, and each component has a spread of its own.
    spread = noise * (math.nan if case.sample else np.sqrt(realizations))
    return {"eta": found["eta"], "eta_err": found["eta_err"], "eta_std": spread} | found


# Angles run from x to y, from x to z and from y to z.
_PLANE_COMPONENTS = {"z": (0, 1, 5), "y": (0, 2, 4), "x": (1, 2, 3)}
_IDENTITY = np.array([1, 1, 1, 0, 0, 0])
_PAIRS = 16  # of opposite random tensors, from which an error is resampled
# Near isotropy, noise lifts an eigenvalue or a root in proportion to its size. Adding twice the
# noise makes it √5 times as large, so the rise that this causes is just above the bias there was.
_MORE_NOISE = 2.0
# The standard deviation of a direction that is uniform over half a turn, in degrees.
_ANY_ANGLE = 90 / math.sqrt(3)
_ROUNDING = 1e-13
_TINY = 1e-300


def _in_plane(tensor: Array, view: str) -> Array:
    """Return the anisotropy seen along a lab axis, as a complex number.

    Its modulus is the anisotropy, and its phase is twice the angle of alignment.
    """
    first, second, mixed = _PLANE_COMPONENTS[view]
    return tensor[..., first] - tensor[..., second] + 2j * tensor[..., mixed]


def _cardano(tensor: Array) -> tuple[Array, Array]:
    """Find the order parameter of traceless tensors of about unit size by Cardano's formula.

    This is far quicker than LAPACK, but loses half its digits as the formula's cosine nears −1,
    where the largest eigenvalue is double. So the cosine is returned too.
    """
    xx, yy, zz, yz, zx, xy = np.ascontiguousarray(tensor.T)
    yz2, zx2, xy2, minor = yz * yz, zx * zx, xy * xy, yy * zz
    square = np.abs(xx * xx - minor + yz2 + zx2 + xy2) / 3
    size = np.sqrt(square)
    half_determinant = (xx * (minor - yz2) - yy * zx2 - zz * xy2) / 2 + xy * yz * zx
    cosine = np.minimum(np.maximum(half_determinant / (size * square + _TINY), -1), 1)
    return (3 * size * np.cos(np.arccos(cosine) / 3)).T, cosine.T


def alignment_values(tensor: Array, view: str) -> Array:
    """Return the order parameter, the anisotropy and its angle in degrees, with shape (3, ...).

    The tensors (..., 6) are traceless, such as A − I/3.
    """
    size, plane = np.ascontiguousarray(abs(tensor.T)).max(axis=0).T, _in_plane(tensor, view)
    # Single-precision walkers leave a trace, which Cardano's formula here does not allow for.
    third = (tensor[..., 0] + tensor[..., 1] + tensor[..., 2]) / 3
    traceless = tensor - third[..., None] * _IDENTITY
    order, cosine = _cardano(traceless / (size[..., None] + _TINY))
    order = order * size + 1.5 * third
    if (is_double := cosine < -0.99).any():
        order[is_double] = 1.5 * np.linalg.eigvalsh(unpack(tensor[is_double]))[..., -1]
    anisotropy, angle = abs(plane), np.angle(plane) * (90 / math.pi)
    # At a right angle, the sign of a rounding error must not choose between 90° and −90°.
    angle[angle < 1e-9 - 90] = 90
    angle[anisotropy <= _ROUNDING * size] = math.nan
    return np.array([order, anisotropy, angle])


@cache
def _draws() -> Array:
    """Return fixed random tensors: zero, then normal numbers with mean 0 and covariance 1."""
    half = (
        math.sqrt(_PAIRS) * np.linalg.qr(np.random.default_rng(0).standard_normal((_PAIRS, 6)))[0]
    )
    return np.concatenate([np.zeros((1, 6)), half, -half])


def _noise(deviations: Array) -> Array:
    """Draw tensors (..., draw, 6) that have the covariance of the deviations (count, ..., 6)."""
    spanning = deviations.transpose(*range(1, deviations.ndim - 1), 0, -1)
    # Long after a stop the deviations are so small that their squares would underflow.
    unit = abs(spanning).max(axis=(-2, -1), keepdims=True, initial=_TINY)
    # An older numpy rounds a product differently if its rows are not contiguous.
    spanning = np.ascontiguousarray(spanning / unit)
    covariance = spanning.swapaxes(-1, -2) @ spanning
    trace = covariance.trace(0, -2, -1)[..., None, None]
    # The covariance is singular, the tensor being traceless, and Cholesky's method needs a margin.
    scaled = np.where(np.isfinite(trace) & (trace > 0), covariance / trace, 0)
    root = np.linalg.cholesky(scaled + 1e-12 * np.eye(6)) * np.sqrt(trace) * unit
    return _draws() @ root.swapaxes(-1, -2)


def alignment_errors(tensor: Array, deviations: Array, view: str) -> Array:
    """Estimate the errors of `alignment_values`, by resampling with fixed random numbers.

    Far from isotropy they are those of the linearised formulas. Near it they include the bias by
    which noise lifts a magnitude, so that an isotropic ensemble gives zero within its error as
    often as it should. Where the alignment is one to four times the noise, they are somewhat
    wide.
    """
    resampled = tensor[..., None, :] + _MORE_NOISE * _noise(deviations)
    unit = abs(resampled).max(axis=(-2, -1), initial=_TINY)
    resampled /= unit[..., None, None]
    plane = _in_plane(resampled, view)
    measures = np.array([_cardano(resampled)[0], abs(plane)])
    rises = measures[..., 1:] - measures[..., :1]
    bias = rises.sum(axis=-1) / (2 * _PAIRS)
    variance = (rises * rises).sum(axis=-1) / (2 * _PAIRS) - bias * bias
    order, anisotropy = np.sqrt(variance / _MORE_NOISE**2 + bias * bias)
    # The phase of a ratio needs no unwrapping. The sum takes the noise back to its true size.
    turns = np.angle(plane[..., 1:] / plane[..., :1] + (_MORE_NOISE - 1))
    angle = np.sqrt((turns * turns).sum(axis=-1) / (2 * _PAIRS)) * (90 / math.pi)
    angle[measures[1, ..., 0] < 2 * anisotropy] = _ANY_ANGLE
    return np.array([order * unit, anisotropy * unit, angle])


def _alignment_biases(tensor: Array, bias: Array, view: str) -> Array:
    """Bound the errors of `alignment_values`, if each component is off by at most its `bias`."""
    # No eigenvalue moves by more than the largest sum of a row.
    order = 1.5 * unpack(bias).sum(axis=-1).max(axis=-1)
    first, second, mixed = _PLANE_COMPONENTS[view]
    real, imaginary = bias[..., first] + bias[..., second], 2 * bias[..., mixed]
    plane = _in_plane(tensor, view)
    across = abs(plane.real) * imaginary + abs(plane.imag) * real
    angle = np.minimum(across / (abs(plane) ** 2 + _TINY) * (90 / math.pi), _ANY_ANGLE)
    return np.array([order, np.hypot(real, imaginary), angle])
