"""Steady states of particles with a symmetry axis, interpolated between solutions on a lattice.

A fit asks for thousands of particles that differ only a little. Whatever its shape, each turns as a
spheroid of some aspect ratio r, so its orientations depend only on its place in the plane of ln r
and ln(γ̇/D). The lattice's nodes are solved once, when first needed, and the particle's own
coefficients turn them into a stress. The result is smooth in the sizes, whatever degrees the solver
took. A decay follows in closed form, and a linear oscillation needs only the sum over sizes.

A scattering pattern needs the whole distribution of orientations, which `oriented` interpolates
between the same nodes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hpcsim.model import Array
from hpcsim.model.beam import along_beam, layers_of, slit_rule, slowness, weights_by_moment
from hpcsim.model.body import LAST, Body
from hpcsim.model.flow import Flow
from hpcsim.model.jeffery import pack, unpack
from hpcsim.model.moments import (
    HYDRODYNAMIC,
    LONG_AXIS,
    MOMENT_COUNT,
    SHORT_AXIS,
    Answer,
    Moments,
    Parts,
)
from hpcsim.model.orientations import Orientations
from hpcsim.model.quadrature import Fineness, components_by, rule_for
from hpcsim.model.shapes import body_of
from hpcsim.model.study import Case, Component, SolverLimits, Study
from hpcsim.observables.scattering.harmonics import Blend
from hpcsim.spectral.closed_forms import after_stop, brownian_viscosity, is_decay, linear_answer
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.steady import solve_steady

_SPACING = 0.5
# The rows lie on either side of the sphere, where the nodes' division by B would fail.
_FIRST_ROW = _SPACING / 2
_LIMITS = SolverLimits(tolerance=1e-4, max_work=20)

Poll = Callable[[], None]


@dataclass(frozen=True)
class Lattice:
    """How finely to interpolate between the solved nodes, and to sum over a sample's sizes."""

    stride: int  # it uses every node, or every second
    nodes: tuple[int, int]  # in each interpolation, along ln r and along ln(γ̇/D)
    fineness: Fineness  # of the sum over a sample
    slit_tolerance: float  # of the sum across a slit
    most_degree: int  # of the harmonics in a pattern


COARSE = Lattice(2, (2, 4), Fineness(accuracy=3e-2, negligible=1e-3), 3e-3, 64)
FINE = Lattice(1, (4, 6), Fineness(accuracy=2e-3, negligible=1e-5), 1e-4, 1000)


def answers(
    lattice: Lattice, study: Study, cases: Sequence[Case], poll: Poll
) -> list[Parts | None]:
    """Answer cases that differ only in their rate, with None where the lattice cannot serve."""
    particles = _particles(lattice, cases[0])
    if all(case.strain == 0 for case in cases):
        return [*_linear_cycles(particles, cases)]
    if all(is_decay(study, case) for case in cases):
        pairs = zip(cases, _steady_states(lattice, particles, cases, True, poll), strict=True)
        return [parts and _decayed(case, parts) for case, parts in pairs]
    if cases[0].protocol is not None:
        return [None] * len(cases)
    return _steady_states(lattice, particles, cases, study.optics is not None, poll)


def _particles(lattice: Lattice, case: Case) -> list[Component]:
    """List a case's particles at Pe = 1: its only one, or the nodes of its sample."""
    unit = replace(case, peclet=1.0, protocol=None)
    if case.sample is None:
        return [Component(unit)]
    return components_by(rule_for(case.sample, lattice.fineness), unit, discount=0)


def _linear_cycles(particles: list[Component], cases: Sequence[Case]) -> Iterator[Parts]:
    """Answer linear oscillations in closed form.

    Nothing is aligned, so the whole sample counts as one particle.
    """
    peclets = np.array([case.peclet for case in cases])
    hydrodynamic, brownian = 0.0, np.zeros(len(cases), complex)
    for each in particles:
        body = each.case.body
        hydrodynamic += each.weight * body.isotropic_viscosity
        brownian += each.weight * brownian_viscosity(body, each.case.peclet * peclets)
    for case, own in zip(cases, brownian.tolist(), strict=True):
        yield [(Component(particles[0].case), linear_answer(case, hydrodynamic, own))]


def _decayed(case: Case, steady: Parts) -> Parts:
    """Let each particle's steady state decay after the flow stops, in closed form."""
    assert case.protocol is not None
    times = case.protocol.output_times(case.times.every)
    return [
        (each, after_stop(found, replace(each.case, peclet=each.case.peclet * case.peclet), times))
        for each, found in steady
    ]


def _steady_states(
    lattice: Lattice, particles: list[Component], cases: Sequence[Case], apart: bool, poll: Poll
) -> list[Parts | None]:
    """Interpolate the steady state of each case.

    The answer is None at rest, where a node has no solution, or if a particle has no symmetry
    axis or does not tumble.
    """
    found: list[Parts | None] = [None] * len(cases)
    bodies = [each.case.body for each in particles]
    if any(body.symmetry_axis is None or not body.tumbles for body in bodies):
        return found
    log_ratios, coefficients = map(np.array, zip(*map(_coefficients, bodies), strict=True))
    # γ̇/D for each unit of the case's own Pe.
    log_slowness = np.log([each.case.peclet * each.case.body.resistance[1] for each in particles])
    for flow in dict.fromkeys(case.flow for case in cases):
        moving = [n for n, case in enumerate(cases) if case.flow == flow and case.peclet > 0]
        if not moving:
            continue
        peclets, weights, firsts = _layers(lattice, [cases[n] for n in moving])
        log_rates = np.log(peclets)[:, None] + log_slowness
        averages = _interpolated(lattice, flow, log_ratios, log_rates, poll)
        moments = (coefficients @ averages).reshape(*log_rates.shape, -1)
        moments = np.add.reduceat(weights[:, None] * moments, firsts)
        for index, each in zip(moving, moments, strict=True):
            if np.isfinite(each).all():
                found[index] = _parts(particles, each, apart)
    return found


def _layers(lattice: Lattice, cases: list[Case]) -> tuple[Array, Array, np.ndarray]:
    """List the layers of all cases, of which a uniform flow has one.

    Returns each layer's Pe, its weights (layer, moment), and the index of each case's first layer.
    """
    slowest = slowness(cases[0]) if cases[0].cell else 0.0
    rules = [slit_rule(case.peclet * slowest, lattice.slit_tolerance) for case in cases]
    peclets, weights = [], []
    for case, rule in zip(cases, rules, strict=True):
        peclets += [share * case.peclet for _, share in rule]
        weights += [weights_by_moment(layer, MOMENT_COUNT)[0] for layer, _ in rule]
    return np.array(peclets), np.array(weights), np.cumsum([0, *map(len, rules[:-1])])


def _coefficients(body: Body) -> tuple[float, Array]:
    """Return ln r, and the matrix (4, 5) from the tensors of `_solve` to the moments."""
    axis = body.symmetry_axis
    assert axis is not None
    along, across = body.ellipses[LAST[axis]]
    bretherton, matrix = (along - across) / (along + across), np.zeros((4, 5))
    matrix[0, :3] = body.spin_averaged_stresslet(axis)
    matrix[1, 3] = 1.5 * body.brownian_weights[axis] * body.resistance[1]
    matrix[2:, 4] = (1, -0.5) if axis == 0 else (-0.5, 1)
    matrix[:, 3:] *= bretherton
    return math.log(along / across) / 2, matrix


def _parts(particles: list[Component], moments: Array, apart: bool) -> Parts:
    """Wrap the particles' moments as answers.

    Unless optics or a decay need them `apart`, all rods are averaged into one, and so are all
    disks.
    """
    if not apart:
        weights = np.array([each.weight for each in particles])
        is_disk = np.array([each.case.kappa > 1 for each in particles])
        kinds = [weights * (is_disk == kind) for kind in np.unique(is_disk)]
        moments = np.array([own @ moments / own.sum() for own in kinds])
        particles = [Component(particles[own.argmax()].case, own.sum(), own.sum()) for own in kinds]
    pairs = zip(particles, moments, strict=True)
    return [(each, Answer("solver", Moments.exact(mean))) for each, mean in pairs]


def _stencil(place: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes around each place and their Lagrange weights, each (..., count)."""
    nodes = np.floor(place)[..., None] - (count // 2 - 1) + np.arange(count)
    weights = np.ones_like(nodes)
    for other in range(count):
        gaps = np.arange(count) - other
        weights *= np.where(gaps, (place - nodes[..., other])[..., None] / (gaps + (gaps == 0)), 1)
    return nodes.astype(int), weights


def _interpolated(
    lattice: Lattice, flow: Flow, log_ratios: Array, log_rates: Array, poll: Poll
) -> Array:
    """Interpolate the tensors of `_solve`, first solving any nodes that are missing.

    `log_ratios` is ln r (particle), and `log_rates` is ln(γ̇/D) (rate, particle). The result has
    shape (rate, particle, 5, 6).
    """
    spacing, shape = _SPACING * lattice.stride, log_rates.shape
    rows, row_weights = _stencil((log_ratios - _FIRST_ROW) / spacing, lattice.nodes[0])
    columns, column_weights = _stencil(log_rates / spacing, lattice.nodes[1])
    needed, place = np.unique(rows[:, :, None] + 1j * columns[..., None, :], return_inverse=True)
    known, values = _solved(flow), []
    for node in (lattice.stride * needed).tolist():
        if node not in known:
            log_ratio, log_rate = _FIRST_ROW + _SPACING * node.real, _SPACING * node.imag
            known[node] = _solve(flow, log_ratio, log_rate, poll).ravel()
        values.append(known[node])
    weights = (row_weights[:, :, None] * column_weights[..., None, :]).reshape(*shape, 1, -1)
    return (weights @ np.array(values)[place.reshape(*shape, -1)]).reshape(*shape, 5, 6)


@lru_cache(maxsize=16)
def _solved(flow: Flow) -> dict[complex, Array]:
    """Return the cache of a flow's solved nodes, keyed by row + i × column."""
    return {}


def _spheroid(flow: Flow, log_ratio: float, log_rate: float) -> Case:
    """Return the case of the spheroid at one node."""
    lam = math.exp(abs(log_ratio))
    kappa = 1.0 if log_ratio > 0 else lam
    resistance = float(body_of("ellipsoid", lam, kappa).resistance[1])
    return Case(lam, kappa, math.exp(log_rate) / resistance, flow)


def _solve(flow: Flow, log_ratio: float, log_rate: float, poll: Poll) -> Array:
    """Solve for the spheroid at one node, and return five tensors that vary little among nodes.

    Three are the mean parts of the strain that `spin_averaged_stresslet` multiplies. The others
    are AD/Bγ̇ for the Brownian stress and A/B, where A = ⟨nn⟩ − I/3 of the symmetry axis n.
    """
    poll()
    strain, identity = flow.strain, np.eye(3)
    case, rate = _spheroid(flow, log_ratio, log_rate), math.exp(log_rate)
    axis, own = (2, LONG_AXIS) if log_ratio > 0 else (0, SHORT_AXIS)
    body = case.body
    moments = (solve_steady(case, Budget(_LIMITS, poll)).steady or Moments.unknown()).mean
    # The spheroid's stress gives the one average that the moments lack, ⟨nn (n·E·n)⟩.
    aligned = unpack(moments[own])
    second = strain @ (aligned + identity / 3)
    axial, tilting = -np.trace(second) * identity / 2, second + second.T
    zero, once, twice = body.spin_averaged_stresslet(axis)
    rest = zero * axial + once * tilting + twice * (strain - axial - tilting)
    fourth = (unpack(moments[HYDRODYNAMIC]) - rest) / (1.5 * zero - 2 * once + twice / 2)
    axial, tilting = axial + 1.5 * fourth, tilting - 2 * fourth
    aligned /= math.tanh(log_ratio)
    return pack(np.array([axial, tilting, strain - axial - tilting, aligned / rate, aligned]))


def oriented(lattice: Lattice, case: Case, poll: Poll) -> Parts | None:
    """Answer a steady case with its particles' orientations, or None if the lattice cannot."""
    if case.protocol is not None or not 0 < case.peclet < math.inf:
        return None
    if case.cell:
        # The wall gives only the stress.
        layers = [pair for pair in layers_of(case, lattice.slit_tolerance) if pair[0].weight]
        inside = [(layer, oriented(lattice, own, poll) or []) for layer, own in layers]
        return along_beam(inside) if all(own for _, own in inside) else None
    parts: Parts = []
    for each in _particles(lattice, case):
        own = replace(each.case, peclet=each.case.peclet * case.peclet)
        if (found := _blend(lattice, own, poll)) is None:
            return None
        parts.append((replace(each, case=own), Answer("solver", None, orientations=found)))
    return parts


def _blend(lattice: Lattice, case: Case, poll: Poll) -> Orientations | None:
    """Interpolate one particle's orientations. One that is nearly a sphere is solved instead."""
    body, spacing = case.body, _SPACING * lattice.stride
    if body.symmetry_axis is None or not body.tumbles:
        return None
    log_ratio, log_rate = _coefficients(body)[0], math.log(case.peclet * body.resistance[1])
    rows, row_weights = _stencil(np.array((log_ratio - _FIRST_ROW) / spacing), lattice.nodes[0])
    columns, column_weights = _stencil(np.array(log_rate / spacing), lattice.nodes[1])
    # Rods and disks turn about different axes of the body, so their nodes cannot be mixed.
    if ((rows >= 0) != (body.symmetry_axis == 2)).any():
        return solve_steady(case, Budget(_LIMITS, poll), orientations=True).orientations
    known, terms = _orientations(case.flow), []
    nodes = lattice.stride * (rows[:, None] + 1j * columns).ravel()
    for node, weight in zip(
        nodes.tolist(), np.outer(row_weights, column_weights).flat, strict=True
    ):
        if node not in known:
            poll()
            own = _spheroid(case.flow, _FIRST_ROW + _SPACING * node.real, _SPACING * node.imag)
            known[node] = solve_steady(own, Budget(_LIMITS, poll), orientations=True).orientations
        if (found := known[node]) is None:
            return None
        terms.append((float(weight), found))
    return Blend(tuple(terms), body.symmetry_axis, lattice.most_degree)


@lru_cache(maxsize=4)
def _orientations(flow: Flow) -> dict[complex, Orientations | None]:
    """Return the cache of the distributions at a flow's nodes, keyed as in `_solved`."""
    return {}
