"""Every estimate, with its error, from the moments at one instant or at many.

An estimate added here and to `field_table` is in every case, curve, table and file, old ones too.
"""

import math

import numpy as np

from hpcsim.model import Array
from hpcsim.model.flow import NAMED_GRADIENTS, Flow
from hpcsim.model.jeffery import pack, unpack
from hpcsim.model.moments import BROWNIAN, HYDRODYNAMIC, ISOTROPIC, LONG_AXIS, SHORT_AXIS, Moments
from hpcsim.model.protocol import Protocol
from hpcsim.model.study import Case, Study
from hpcsim.observables import alignment
from hpcsim.observables.field_table import find
from hpcsim.observables.mixing import ALIGNMENT, PERMITTIVITY

Estimates = dict[str, Array]

_AXES = ("n1n1", "n2n2", "n3n3")
_TENSORS = ("stress", *_AXES)
_VISCOSITIES = ("eta", "eta_brownian", "eta_total", "eta_extensional", "eta_noise")
_OFF_DIAGONAL_TWICE = np.array([1, 1, 1, 2, 2, 2])
_ORIENTING = np.r_[ALIGNMENT, SHORT_AXIS, LONG_AXIS, PERMITTIVITY].reshape(4, 6)
_EXTENSIONS = [flow for flow in map(Flow.named, NAMED_GRADIENTS) if flow.trouton_ratio]
_TROUTON_RATIOS = np.array([flow.trouton_ratio for flow in _EXTENSIONS])
_EXTENSION_DIRECTIONS = np.transpose(
    [flow.gradient.ravel() / np.linalg.norm(flow.gradient) for flow in _EXTENSIONS]
)


def _norm(deviations: Array) -> Array:
    return np.sqrt(np.add.reduce(deviations * deviations))


def _strain(gradient: Array) -> Array:
    return pack(gradient + gradient.swapaxes(-1, -2)) / 2


def _trouton_ratios(gradient: Array) -> Array:
    """NaN where the gradient is not a multiple of a named extension."""
    entries = gradient.reshape(*gradient.shape[:-2], 9)
    squares = np.einsum("...i,...i", entries, entries)[..., None]
    is_along = (entries @ _EXTENSION_DIRECTIONS) ** 2 > (1 - 1e-12) * squares
    return np.where(is_along.any(axis=-1), is_along @ _TROUTON_RATIOS, math.nan)


def is_ever_extension(protocol: Protocol) -> bool:
    return bool(np.isfinite(_trouton_ratios(protocol.extremes)).any())


def _trouton_ratio(study: Study, case: Case, gradient: Array) -> Array | float | None:
    """None if the case has no extensional viscosity."""
    if case.protocol is None or case.is_periodic:
        return study.flow.trouton_ratio
    return _trouton_ratios(gradient) if is_ever_extension(case.protocol) else None


def _linear(moments: Array, probe: Array, trouton: Array | float | None) -> Estimates:
    """What is linear in the moments, so that the same formulas turn deviations into errors."""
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
    """How far `_linear` can be off. The components of a tensor may be off in either direction."""
    component = np.arange(bias.shape[-1]) % 6
    rows = np.array([bias * (component == each) for each in range(6)])
    return {name: abs(each).sum(axis=0) for name, each in _linear(rows, probe, trouton).items()}


def rheology(study: Study, case: Case, moments: Moments, gradient: Array) -> Estimates:
    """Stresses, viscosities and the second moments of the axes.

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
        value, error = each[0], _norm(each[1:]) + 0 * each[0]
        if biases:
            if name == "eta":
                found["eta_noise"] = error
            error = np.maximum(error, biases[name])
        if name in _TENSORS:
            value, error = unpack(value + ISOTROPIC if name in _AXES else value), unpack(error)
        found[name], found[f"{name}_err"] = value, error
    return found


def suspension(
    study: Study, case: Case, intrinsic: Estimates, gradient: Array, rates: Array
) -> Estimates:
    """Solvent and particles together, in SI units: the stress is μ|γ̇| (2E + φΣ).

    `rates` has γ̇ for each gradient, since several cases may be stacked.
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


def orientation(study: Study, moments: Moments) -> Estimates:
    """Alignment of the particle's own axis and of its short and long axis, and the optics."""
    tensors = _ORIENTING[: 4 if study.optics else 3]
    mean = moments.mean[..., tensors]
    values = alignment.values(mean, study.view)
    errors = 0 * values
    if len(moments.deviations):
        errors += alignment.errors(mean, moments.deviations[..., tensors], study.view)
    if moments.bias is not None:
        errors = np.maximum(errors, alignment.biases(mean, moments.bias[..., tensors], study.view))
    found = {}

    def add(name: str, measure: int, tensor: int) -> None:
        found[name] = values[measure, ..., tensor]
        found[f"{name}_err"] = errors[measure, ..., tensor]

    order, anisotropy, angle = range(3)
    for tensor, suffix in enumerate(("", "_short", "_long")):
        add(f"order_parameter{suffix}", order, tensor)
        add(f"alignment_angle{suffix}", angle, tensor)
        add(f"anisotropy{suffix}", anisotropy, tensor)
    if study.optics:
        if study.lab and study.lab.volume_fraction:
            for each in (values, errors):
                each[anisotropy, ..., 3] *= study.lab.volume_fraction / (2 * study.optics.solvent)
            add("birefringence", anisotropy, 3)
        add("extinction_angle", angle, 3)
    for column, axis in enumerate("xyz", start=ALIGNMENT.start):
        value, error = moments.mean[..., column], _norm(moments.deviations[..., column])
        if moments.bias is not None:
            error = np.maximum(error, moments.bias[..., column])
        found[f"order_parameter_{axis}"] = 1.5 * value
        found[f"order_parameter_{axis}_err"] = 1.5 * error + 0 * value
    return found


def oscillation(study: Study, case: Case, sums: Moments) -> tuple[Estimates, Estimates]:
    """From `curves.cycle_sums`: the cycle's mean rheology, and its harmonics."""
    assert case.protocol
    peak = case.protocol.gradient(0.0)
    each = rheology(study, case, sums, peak)
    # A viscosity is the part in phase with the strain rate. All else is the plain mean.
    means = {
        name: value[int(name.removesuffix("_err") in _VISCOSITIES)] for name, value in each.items()
    }
    found = {}
    names = ("eta_prime", "eta_double_prime", "eta_prime_3", "eta_double_prime_3")
    for row, name in enumerate(names, start=1):
        found[name], found[f"{name}_err"] = each["eta_total"][row], each["eta_total_err"][row]
    return means, found


def moduli(study: Study, case: Case, harmonics: Estimates) -> Estimates:
    """G′ and G″ of solvent and particles together."""
    lab = study.lab
    if not (case.is_periodic and lab and lab.viscosity and lab.volume_fraction and case.rate):
        return {}
    pascals, found = lab.viscosity * abs(case.rate), {}
    for name, source, solvent_part in (
        ("storage_modulus", "eta_double_prime", 0),
        ("loss_modulus", "eta_prime", 1),
    ):
        found[name] = pascals * (solvent_part + lab.volume_fraction * harmonics[source])
        found[f"{name}_err"] = pascals * lab.volume_fraction * harmonics[f"{source}_err"]
    return found


def with_spread(case: Case, found: Estimates, realizations: Array | float) -> Estimates:
    """`rheology` with `eta_std` in its place."""
    found = dict(found)
    noise = found.pop("eta_noise", found["eta_err"])
    # A sample's error has that of its quadrature too, and each component has a spread of its own.
    spread = noise * (math.nan if case.sample else np.sqrt(realizations))
    return {"eta": found["eta"], "eta_err": found["eta_err"], "eta_std": spread} | found
