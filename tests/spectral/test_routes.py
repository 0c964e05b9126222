"""Every route of the transient solver, against the noise-free map of a spheroid and the others.

Without noise a spheroid's axis is n = F m / |F m|, where dF/dt = (W + B E) F and m is the axis at
the start. Averaging that over the sphere uses neither harmonics nor the solver's integrators.
"""

import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from hpcsim import Particle, solve
from hpcsim.card import study_from_mapping
from hpcsim.model.shapes import ellipsoid
from hpcsim.spectral.frames import LabFrame
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.transient import problem_of, routes, sparse
from hpcsim.spectral.transient.axis import (
    Integrator,
    axis_operators,
    follow_wave,
    interval_table,
    kernel,
)
from hpcsim.spectral.transient.system import System, moments_from

ROUTES = {
    "compiled": routes.Route("compiled"),
    "extrapolation": routes.Route("sparse"),
    "exponential": routes.Route("sparse"),
    "moving": routes.Route("moving frame"),
}
QUICK_HISTORIES = "from rest", "through rest", "reversed", "constant"
HISTORIES = *QUICK_HISTORIES, "late pulse", "leaves the plane", "spin reversed"
NO_NOISE = 1e12  # the highest Pe
COLUMNS = [f"d{u}d{x}" for u in "uvw" for x in "xyz"]


def random_gradient(rng, dimensions):
    gradient = np.zeros((3, 3))
    block = rng.normal(size=(dimensions, dimensions))
    gradient[:dimensions, :dimensions] = block - np.trace(block) / dimensions * np.eye(dimensions)
    return gradient / np.linalg.norm(gradient)


def random_history(name, rng, dimensions):
    """The times and gradients of a table's rows, whose whole strain is about one."""
    a, b = random_gradient(rng, dimensions), random_gradient(rng, dimensions)
    rest, spin = np.zeros((3, 3)), 3 * (b - b.T) / np.linalg.norm(b - b.T)
    times, gradients = {
        "from rest": ([0, 1.5], [rest, a]),
        "through rest": ([0, 0.5, 1, 1.5, 2], [a, a, rest, rest, b]),
        "reversed": ([0, 2, 3], [a, -a, b]),
        "constant": ([0, 0.3, 0.8], [a, a, a]),
        "late pulse": ([0, 700, 700.5, 701, 1000], [rest, rest, a, rest, rest]),
        "leaves the plane": ([0, 0.5, 1], [a, a, random_gradient(rng, 3)]),
        "spin reversed": ([0, 0.5, 0.6, 2], [a, a, spin, -spin]),
    }[name]
    return np.array(times) * rng.uniform(0.7, 1), np.array(gradients)


def random_case(name, seed):
    """A rod or a disk as (λ, κ), and a history. Even seeds give plane flows."""
    rng = np.random.default_rng([seed, HISTORIES.index(name)])
    lam = math.exp(rng.uniform(math.log(1.5), math.log(30)))
    return (lam, rng.choice([1, lam])), *random_history(name, rng, 2 + seed % 2)


def solved(monkeypatch, route, shape, times, gradients, tolerance, **keys):
    """The curve that this route finds, whatever it costs."""
    monkeypatch.setattr(routes, "choose_routes", lambda case, problem: [ROUTES[route]])
    monkeypatch.setattr(sparse, "_prefers_exponential", lambda *_: route == "exponential")
    table = {"t": times} | dict(zip(COLUMNS, gradients.reshape(-1, 9).T, strict=True))
    protocol = {"table": table, "every": times[-1] / 5}
    limits = {"tolerance": tolerance, "max_time": "1 h"}
    (case,) = solve(Particle(*shape), protocol=protocol, solver=limits, **keys).cases
    assert case["converged"]
    return case.transient


def drift(shape, gradients):
    lam, kappa = shape
    bretherton = (lam**2 - 1) / (lam**2 + 1) * (-1 if kappa == lam else 1)
    transposed = np.swapaxes(gradients, -1, -2)
    return (gradients - transposed + bretherton * (gradients + transposed)) / 2


def between_rows(times, values, time):
    return np.reshape([np.interp(time, times, each) for each in values.reshape(-1, 9).T], (3, 3))


def deformations(times, drifts, outputs):
    """F at the output times. No step of the integration passes a row."""

    def slope(time, flat):
        return (between_rows(times, drifts, time) @ flat.reshape(3, 3)).ravel()

    found = {0.0: np.eye(3).ravel()}
    for start, end in itertools.pairwise(np.union1d(times, outputs)):
        path = solve_ivp(slope, (start, end), found[start], "DOP853", rtol=1e-12, atol=1e-13)
        found[end] = path.y[:, -1]
    return [found[time].reshape(3, 3) for time in outputs]


def averages(shape, deformation, gradient):
    """The stress, and ⟨nn⟩ of the short, middle and long axis, after an isotropic start."""
    z, weights = np.polynomial.legendre.leggauss(32)
    ring = np.sqrt(1 - z**2)[:, None] * np.exp(1j * np.arange(64) * math.tau / 64)
    first = np.stack([ring.real, ring.imag, z[:, None] + 0 * ring.real], axis=-1).reshape(-1, 3)
    weights, n = np.repeat(weights, 64) / 128, first @ deformation.T
    n /= np.linalg.norm(n, axis=1, keepdims=True)
    second, strain = (n.T * weights) @ n, (gradient + gradient.T) / 2
    fourth = (n.T * weights * ((n @ strain) * n).sum(axis=1)) @ n
    # The strain splits into extension along the axis, shear that tilts it, and shear across it.
    along = 1.5 * fourth - np.trace(fourth) / 2 * np.eye(3)
    tilting = second @ strain + strain @ second - 2 * fourth
    body, axis = ellipsoid(*shape), 0 if shape[0] == shape[1] else 2
    normal, shear = body.normal_stresslet, body.shear_stresslet
    stress = (2 * normal[axis] + normal[1]) * along + shear[1] * tilting
    stress += shear[axis] * (strain - along - tilting)
    axes = [second if index == axis else (np.eye(3) - second) / 2 for index in range(3)]
    return stress, axes, axes[axis]


def exact_fields(shape, deformation, gradient):
    stress, axes, own = averages(shape, deformation, gradient)
    fields = {"stress": stress, "n1n1": axes[0], "n2n2": axes[1], "n3n3": axes[2]}
    fields |= {"n1": stress[0, 0] - stress[1, 1], "n2": stress[1, 1] - stress[2, 2]}
    strain = (gradient + gradient.T) / 2
    eta = (stress * strain).sum() / (2 * (strain**2).sum()) if strain.any() else math.nan
    fields |= {"eta": eta, "eta_total": eta, "eta_brownian": 0 * eta}
    for suffix, tensor in ("", own), ("_short", axes[0]), ("_long", axes[2]):
        plane = complex(tensor[0, 0] - tensor[1, 1], 2 * tensor[0, 1])
        angle = np.angle(plane, deg=True) / 2 if abs(plane) > 1e-9 else math.nan
        fields[f"order_parameter{suffix}"] = 1.5 * np.linalg.eigvalsh(tensor)[-1] - 0.5
        fields[f"anisotropy{suffix}"], fields[f"alignment_angle{suffix}"] = abs(plane), angle
    for index, name in enumerate("xyz"):
        fields[f"order_parameter_{name}"] = 1.5 * own[index, index] - 0.5
    return fields


def estimates(curve):
    return [name for name in curve if f"{name}_err" in curve]


def assert_within_errors(curve, expected, name, slack):
    """`expected` is NaN where the field does not exist."""
    wrong = curve[name] - expected
    exists = np.isfinite(expected)
    if "angle" in name:
        wrong = (wrong + 90) % 180 - 90
        # An alignment that is lost in its own error has no direction.
        size = name.replace("alignment_angle", "anisotropy")
        exists &= curve[size] > curve[f"{size}_err"]
    assert (abs(wrong) <= curve[f"{name}_err"] + slack)[exists].all(), name


def check_against_the_map(monkeypatch, name, seed, tolerance, routes, unevenness=0):
    shape, times, gradients = random_case(name, seed)
    solved_shape = shape[0] * (1 + unevenness), shape[1] * (1 + unevenness / 2)
    curves = [
        solved(monkeypatch, route, solved_shape, times, gradients, tolerance, peclet=NO_NOISE)
        for route in routes
    ]
    outputs = curves[0]["time"]
    rows = [
        exact_fields(shape, deformation, between_rows(times, gradients, time))
        for time, deformation in zip(
            outputs, deformations(times, drift(shape, gradients), outputs), strict=True
        )
    ]
    for curve in curves:
        # A particle that is not quite a disk is said to be aligned by its long axis.
        fields = ("stress", "n1n1", "n2n2", "n3n3") if unevenness else estimates(curve)
        for field in fields:
            exact = np.array([row[field] for row in rows])
            assert_within_errors(curve, exact, field, slack=1e-8 + 100 * unevenness)
        # Errors that cover everything would prove nothing.
        assert curve["n3n3_err"].max() < 10 * tolerance


@pytest.mark.parametrize("name", QUICK_HISTORIES)
def test_every_route_follows_the_noise_free_map(name, monkeypatch):
    check_against_the_map(monkeypatch, name, 0, 1e-3, ROUTES)


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(1, 3))
@pytest.mark.parametrize("name", HISTORIES)
def test_every_route_follows_the_noise_free_map_closely(name, seed, monkeypatch):
    check_against_the_map(monkeypatch, name, seed, 1e-5, ROUTES)


@pytest.mark.validation
@pytest.mark.parametrize("name", HISTORIES)
def test_a_nearly_round_triaxial_particle_follows_the_map_of_a_spheroid(name, monkeypatch):
    check_against_the_map(monkeypatch, name, 4, 1e-4, ["extrapolation"], unevenness=1e-9)


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("through rest", 0),
        *(pytest.param(name, 3, marks=pytest.mark.validation) for name in HISTORIES),
    ],
)
def test_the_routes_agree_in_noise(name, seed, monkeypatch):
    shape, times, gradients = random_case(name, seed)
    keys = {"shear_over_diffusion": 20, "initial": "steady"}
    fine = solved(monkeypatch, "compiled", shape, times, gradients, 1e-8, **keys)
    for route in ROUTES:
        curve = solved(monkeypatch, route, shape, times, gradients, 1e-3, **keys)
        for field in estimates(curve):
            assert_within_errors(curve, fine[field], field, slack=fine[f"{field}_err"] + 1e-12)
        assert curve["n3n3_err"].max() < 1e-2


@pytest.mark.parametrize("strain", [0.01, 0.5, 0.85])
def test_a_period_of_an_oscillation_follows_the_noise_free_map(strain):
    """At the largest strain a period has 12 steps, so that one begins where the flow turns."""
    shape, protocol = (8, 1), {"oscillation": {"strain": strain}}
    card = {"particle": {"lambda": shape[0]}, "peclet": NO_NOISE, "protocol": protocol}
    study = study_from_mapping(card)
    (case,) = study.cases
    problem, peak = problem_of(study, case), case.protocol.gradient(0.0)
    system = System(case, problem.lab, 20, Budget(study.solver))
    lows, _ = follow_wave(system, peak, system.operators.isotropic(), problem.times, 1e-8)
    long_axis = moments_from(case, problem, lows)[:, 18:]
    for time, found in zip(problem.times[::32], long_axis[::32], strict=True):
        exact = averages(shape, expm(math.sin(time) * drift(shape, peak)), peak)[2] - np.eye(3) / 3
        assert found == pytest.approx([*exact.diagonal(), 0, 0, exact[0, 1]], abs=1e-7 * strain)


@pytest.mark.parametrize("duration", [1, 1.5, 2.2])
def test_a_spin_that_reverses_within_one_step_returns_every_harmonic(duration):
    """Taylor's series of such a step needs more terms than there is room for."""
    lab, times = LabFrame(np.eye(3), (2, 5)), np.array([0, duration])
    intervals = interval_table(lab, times[None], np.array([[[1.0, 0], [-1, 0]]]))
    settings = {"diffusivity": 0, "tolerance": 1e-8, "cut_off_tolerance": np.inf, "lowest": 2}
    integrator, operators = (
        Integrator(kernel(), intervals, times, **settings),
        axis_operators(lab, 4),
    )
    integrator.use(operators, np.arange(3), np.ones(len(operators.places)))
    integrator.advance(lambda kind: None)
    assert integrator.lows[-1] == pytest.approx(1, abs=1e-7)
