"""The solver in flows that change."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from references import FOLDER
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from hpcsim import InputError, Particle, solve
from hpcsim.card import study_from_mapping
from hpcsim.model.shapes import ellipsoid
from hpcsim.spectral import method
from hpcsim.spectral.transient import routes, sparse

SKEW = np.array([[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]])
PATH = np.loadtxt(FOLDER / "path.csv", delimiter=",", skiprows=1)
TIMES, GRADIENTS = PATH[:, 0], PATH[:, 1:].reshape(-1, 3, 3)
ENTRIES = [e for e in json.loads((FOLDER / "cards.json").read_text()) if "protocol" in e["card"]]
TENSORS = "stress", "n1n1", "n3n3"
PATIENT = {"max_time": "1 h"}


def one_case(lam, kappa, peclet=None, solver=None, **keys):
    limits = PATIENT | (solver or {})
    (case,) = solve(Particle(lam, kappa), peclet, solver=limits, **keys).cases
    return case


def table(times, gradients, every=0.5):
    names = [f"d{u}d{x}" for u in "uvw" for x in "xyz"]
    columns = dict(zip(names, np.reshape(gradients, (-1, 9)).T, strict=True))
    return {"table": {"t": np.array(times, float)} | columns, "every": every}


def steps(*pairs, every=None):
    protocol = {"steps": [{"duration": duration, "rate": rate} for duration, rate in pairs]}
    return protocol | ({"every": every} if every else {})


def assert_close(found, expected, tolerance):
    expected = np.asarray(expected)
    assert abs(found - expected).max() <= tolerance * abs(expected).max()


@pytest.fixture
def coordinates(monkeypatch):
    """Chooses between the fixed and the moving frame, whatever they cost."""

    usual = routes.choose_routes

    def in_fixed_frame(case, problem):
        return [route for route in usual(case, problem) if route.name != "moving frame"]

    def in_moving_frame(case, problem):
        return [routes.Route("moving frame")]

    def choose(moving):
        monkeypatch.setattr(routes, "choose_routes", in_moving_frame if moving else in_fixed_frame)

    return choose


@pytest.mark.parametrize("entry", ENTRIES)
def test_reference_cards(entry, monkeypatch):
    monkeypatch.chdir(FOLDER)
    card, expected = entry["card"], dict(entry["expect"])
    case = one_case(*card["particle"].values(), card["peclet"], protocol=card["protocol"])
    assert case["converged"] and not case["warnings"]
    found, rows = case, ()
    if times := expected.pop("time", None):
        found, rows = case.transient, np.searchsorted(case.transient["time"], times)
        assert list(found["time"][rows]) == times
    for name, values in expected.items():
        value, error = (np.asarray(found[each])[rows] for each in (name, f"{name}_err"))
        assert_close(value, values, 1e-5)
        # The references have nine digits.
        assert (abs(value - values) <= error + 1e-8 * max(abs(np.array(values)).max(), 1)).all()


@pytest.mark.parametrize(("lam", "kappa"), [(8, 1), (3, 2)])
def test_a_constant_table_ends_in_the_steady_state(lam, kappa):
    steady = one_case(lam, kappa, 0.3, flow=SKEW)
    protocol = table([0, 1, 7, 400], [SKEW] * 4, every=100)
    rising, kept = (
        one_case(lam, kappa, 0.3, flow=SKEW, protocol=protocol, initial=i) for i in (None, "steady")
    )
    for name in TENSORS:
        assert_close(rising[name], steady[name], 1e-5)
        assert_close(kept.transient[name], steady[name], 1e-5)


@pytest.mark.validation
def test_a_ramp_in_many_rows_is_the_ramp_in_two():
    times = np.append(0, np.geomspace(1e-3, 6, 70))
    many, two = (
        one_case(10, 1, 0.2, protocol=table(t, np.multiply.outer(t / 3, SKEW))).transient
        for t in (times, times[[0, -1]])
    )
    assert_close(many["stress"], two["stress"], 1e-6)


@pytest.mark.parametrize("gradients", [GRADIENTS, GRADIENTS * [[1, 1, 0], [1, 0, 0], [0, 0, 0]]])
def test_a_rotated_history_gives_the_rotated_answer(gradients):
    gradients = gradients - np.einsum("nii,jk->njk", gradients, np.diag([0, 1, 0]))
    turn = Rotation.from_rotvec([0.4, -1.1, 0.7]).as_matrix()
    plain, turned = (
        one_case(6, 6, 0.5, protocol=table(TIMES, each)).transient
        for each in (gradients, turn @ gradients @ turn.T)
    )
    for name in TENSORS:
        assert_close(turned[name], turn @ plain[name] @ turn.T, 1e-6)


@pytest.mark.parametrize(
    ("lam", "kappa", "peclet", "flow"),
    [(10, 1, 30, "shear"), (6, 2, 0.05, SKEW), (9, 9, 1e-7, SKEW)],
)
def test_a_small_strain_meets_the_linear_limit(lam, kappa, peclet, flow):
    linear, small = (
        one_case(lam, kappa, peclet, flow=flow, protocol={"oscillation": {"strain": strain}})
        for strain in ("linear", 1e-4)
    )
    assert small["eta_prime"] == pytest.approx(linear["eta_prime"], rel=1e-6)
    assert small["eta_double_prime"] == pytest.approx(
        linear["eta_double_prime"], rel=1e-4, abs=1e-7
    )


@pytest.mark.validation
def test_the_settled_cycle_is_where_many_periods_lead():
    """Diffusion takes away a third of a departure in a period, so the first are far off."""
    peclet, times = 100 / ellipsoid(5, 1).resistance[0], np.arange(64 * 30 + 1) * math.tau / 64
    cycle = one_case(5, 1, peclet, protocol={"oscillation": {"strain": 1}}).transient
    # This amplitude gives the straight pieces the first harmonic of the cosine.
    gradients = np.multiply.outer(np.cos(times) / np.sinc(1 / 64) ** 2, np.diag([1, 0], 1))
    long = one_case(5, 1, peclet, protocol=table(times, gradients, math.tau / 8)).transient
    assert_close(long["n3n3"][-9:], cycle["n3n3"][::16], 3e-5)
    assert abs(long["n3n3"][:9] - cycle["n3n3"][::16]).max() > 1e-3


@pytest.mark.parametrize(("lam", "kappa"), [(20, 1), (7, 3)])
def test_the_decay_after_a_stop_has_perrins_rates(lam, kappa):
    d = ellipsoid(lam, kappa).diffusivity(0.2)
    spread = math.sqrt(d @ d - d @ np.roll(d, 1))
    rates = 2 * d.sum() + np.array([-2, 2]) * spread
    protocol = steps((3 / rates[0], 0), every=0.1 / rates[0])
    curve = one_case(lam, kappa, 0.2, protocol=protocol, initial="steady").transient
    modes = np.exp(-np.outer(curve["time"], rates[: 1 + (kappa > 1)]))
    decay = curve["n3n3"][:, 0, 1]
    assert decay[0] > 0.01
    assert_close(modes @ np.linalg.lstsq(modes, decay)[0], decay, 1e-10)


@pytest.mark.parametrize(("lam", "kappa", "peclet"), [(2000, 1, 1e-5), (9, 9, 0.2), (7, 3, 0.2)])
def test_the_closed_form_of_a_decay_is_the_stepped_one(lam, kappa, peclet):
    keys = {"flow": SKEW, "initial": "steady"}
    closed = one_case(lam, kappa, peclet, protocol=steps((4, 0), every=0.5), **keys).transient
    stepped = one_case(lam, kappa, peclet, protocol=steps((4, 0), (1, 1), every=0.5), **keys)
    for name in TENSORS:
        assert_close(closed[name], stepped.transient[name][:9], 1e-5)


@pytest.mark.parametrize("rates", [(0,), (0, 1), (-0.01,)])
def test_a_curve_from_the_steady_state_begins_with_its_stress(rates):
    protocol = steps(*((1, rate) for rate in rates), every=0.5)
    curve = one_case(10, 1, 1, protocol=protocol, initial="steady").transient
    steady = one_case(10, 1, 1)
    assert (
        curve["stress_xy"][0] == curve["eta_total"][0] == pytest.approx(steady["eta_total"], 1e-5)
    )
    assert curve["stress_xy"][1] < 0.05 * steady["eta_total"]


def test_a_long_decay_ends_in_isotropy():
    case = one_case(10, 1, shear_over_diffusion=1, initial="steady", protocol=steps((200, 0)))
    assert case["converged"] and case["order_parameter"] == 0


def test_smooth_rows_of_a_table_may_be_leapt_over(monkeypatch):
    times = np.cumsum(np.random.default_rng(1).uniform(0.002, 0.006, 100))
    protocol = table(times, np.sin(np.multiply.outer(times, SKEW * 3)) * (1 - np.eye(3)), 0.2)
    leaping = one_case(4, 2, 0.02, protocol=protocol).transient["stress"]
    monkeypatch.setattr(sparse, "_FEW_ROWS", math.inf)
    stepping = one_case(4, 2, 0.02, protocol=protocol).transient["stress"]
    assert (leaping != stepping).any()
    assert_close(leaping, stepping, 1e-6)


def test_a_start_up_runs_from_isotropy_to_the_steady_state():
    case = one_case(10, 1, shear_over_diffusion=100, startup={"until": 300, "every": 7})
    curve = case.startup
    assert list(curve["time"]) == list(range(0, 300, 7))
    assert curve["eta_total"][0] == pytest.approx(ellipsoid(10, 1).isotropic_viscosity)
    # From rigid_spheroids, github.com/hifabian/rigid_spheroids.
    for anisotropy in case["anisotropy"], curve["anisotropy"][-1]:
        assert anisotropy == pytest.approx(0.621663856135, rel=1e-6)


def test_a_weak_alignment_keeps_its_digits():
    shape = ellipsoid(10, 1)
    curve = one_case(10, 1, 1e-12, startup=True).startup
    rate, final = 6 * shape.diffusivity(1e-12)[0], shape.zero_shear_viscosity
    expected = final - (final - shape.isotropic_viscosity) * np.exp(-rate * curve["time"])
    assert_close(curve["eta_total"], expected, 1e-8)


@pytest.mark.parametrize(
    ("lam", "flow"), [(1, "shear"), (5, np.diag([1, 0], 1) - np.diag([1, 0], -1))]
)
def test_nothing_aligns_without_strain_or_shape(lam, flow):
    for protocol in steps((1, 1), (1, 0)), {"oscillation": {"strain": 2}}:
        case = one_case(lam, 1, 3, flow=flow, protocol=protocol)
        assert case["converged"] and abs(case.transient["order_parameter"]).max() < 1e-12


def test_rest_has_the_zero_shear_viscosity_and_no_alignment():
    particle = Particle(length="100 nm", diameter="10 nm")
    conditions = {"viscosity": "1 mPa s", "temperature": "295 K", "distribution": True}
    rest, slow = solve(particle, shear_rate=["0 1/s", "0.01 1/s"], **conditions).cases
    assert rest["eta_total"] == pytest.approx(slow["eta_total"], rel=1e-9)
    assert rest["order_parameter"] == 0
    assert_close(rest.distribution.density, slow.distribution.density, 1e-5)


@pytest.mark.parametrize(
    ("kappa", "keys"),
    [
        (1, {"protocol": steps((3, -1), (2, 0), every=0.5), "initial": "steady"}),
        (20, {"protocol": table(TIMES[:4], GRADIENTS[:4])}),
        pytest.param(1, {"protocol": {"oscillation": {"strain": 8}}}, marks=pytest.mark.validation),
    ],
)
def test_moving_coordinates_agree_with_plain_ones(kappa, keys, coordinates):
    curves, rate = [], 3 if "oscillation" in keys["protocol"] else 60
    for moving in False, True:
        coordinates(moving)
        limits = {"tolerance": 1e-4 if moving else 1e-6}
        curves.append(
            one_case(20, kappa, None, limits, shear_over_diffusion=rate, **keys).transient
        )
    for name in TENSORS:
        assert_close(curves[1][name], curves[0][name], 1e-4)


def test_with_little_noise_the_axis_follows_its_linear_map():
    """The exact map of an isotropic start, averaged by quadrature."""
    lam, durations, flows = 300, (1.0, 1.5), (SKEW, SKEW.T @ SKEW - 0.51 * np.eye(3))
    flows = [flow - np.trace(flow) / 3 * np.eye(3) for flow in flows]
    protocol = {
        "steps": [{"duration": t, "flow": f} for t, f in zip(durations, flows, strict=True)]
    }
    case = one_case(lam, 1, 1e9, protocol=protocol | {"every": 0.5})
    bretherton, stretch = (lam**2 - 1) / (lam**2 + 1), np.eye(3)
    for duration, flow in zip(durations, flows, strict=True):
        stretch = expm(duration * (flow - flow.T + bretherton * (flow + flow.T)) / 2) @ stretch
    z, weights = np.polynomial.legendre.leggauss(100)
    ring = np.sqrt(1 - z**2)[:, None] * np.exp(1j * np.arange(200) * math.tau / 200)
    axes = np.stack([ring.real, ring.imag, z[:, None] + 0 * ring.real], axis=-1) @ stretch.T
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    assert_close(case["n3n3"], np.einsum("z,zpi,zpj->ij", weights, axes, axes) / 400, 1e-6)


@pytest.mark.validation
def test_a_slender_rod_in_fast_shear_reaches_its_steady_state():
    limits = {"tolerance": 3e-3}
    case = one_case(1000, 1, None, limits, shear_over_diffusion=1e6, startup={"until": 4000})
    assert case["converged"]
    for name in "eta_total", "n1", "order_parameter":
        assert case.startup[name][-1] == pytest.approx(case[name], rel=3e-3)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("lam", "kappa", "rate", "protocol"),
    [
        (30, 1, 500, steps((20, 1), (20, -1), (50, 0))),
        (8, 3, 20, steps((10, 1), (5, -2))),
        (10, 10, 100, table(TIMES, GRADIENTS)),
        (50, 50, 0.02, {"oscillation": {"strain": 1.5}}),
        (10, 1, 300, {"oscillation": {"strain": 1.5}}),
    ],
)
def test_errors_cover_the_distance_to_a_far_finer_answer(lam, kappa, rate, protocol):
    rough, fine = (
        one_case(lam, kappa, None, {"tolerance": t}, shear_over_diffusion=rate, protocol=protocol)
        for t in (1e-3, 1e-7)
    )
    for name in TENSORS:
        wrong = abs(rough.transient[name] - fine.transient[name])
        error = rough.transient[f"{name}_err"]
        assert (wrong <= error + 1e-12).all()
        assert_close(rough.transient[name], fine.transient[name], 1e-3)


@pytest.mark.parametrize(
    ("lam", "kappa", "rate", "strain"),
    [
        (50, 50, 0.015, 1.6),
        (10, 1, 0.065, 0.006),
        pytest.param(7, 1.4, 0.04, 0.3, marks=pytest.mark.validation),
    ],
)
def test_errors_of_a_cycle_cover_its_small_components_and_harmonics(lam, kappa, rate, strain):
    """In a slow or small oscillation these are far below the shear stress, but not their errors."""
    keys = {"shear_over_diffusion": rate, "protocol": {"oscillation": {"strain": strain}}}
    rough, fine = (one_case(lam, kappa, None, {"tolerance": t}, **keys) for t in (1e-4, 1e-9))
    for found, exact in (rough, fine), (rough.transient, fine.transient):
        for name in [name for name in found if f"{name}_err" in found and "angle" not in name]:
            assert not np.any(abs(found[name] - exact[name]) > found[f"{name}_err"] + 1e-13), name
    assert rough["eta_prime_3_err"] < 1e-4 * rough["eta_prime"]


def test_uneven_output_times():
    rows = np.array([0, 1, 2, 8, 31, 32])
    shear = [np.diag([1, 0], 1)] * len(rows)
    even, chosen = (
        one_case(9, 1, 1, protocol=table(0.25 * rows, shear, every)).transient
        for every in (0.25, "rows")
    )
    assert list(chosen["time"]) == list(even["time"][rows])
    for name in TENSORS:
        assert_close(chosen[name], even[name][rows], 1e-6)


@pytest.mark.parametrize("limit", [{"max_time": "0.02 s"}, {"max_memory": "1 MB"}])
def test_giving_up_is_told(limit):
    case = one_case(10, 4, 10, limit, protocol=steps((200, 1)))
    assert not case["converged"] and not case.transient["stress_err"].max() < 1e-4
    assert any(f"solver.{next(iter(limit))}" in warning for warning in case["warnings"])


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("protocol", [steps((50, 1)), {"oscillation": {"strain": 5}}])
def test_polling_can_interrupt(protocol, moving, coordinates):
    coordinates(moving)
    study = study_from_mapping({"particle": {"lambda": 9}, "peclet": 30, "protocol": protocol})
    polls = iter(range(5))

    def poll():
        if next(polls, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        method.answer(study, study.cases[0], poll)


def test_what_needs_the_walkers_is_refused_or_left_out_aloud():
    with pytest.raises(InputError, match=r"initial: .* walkers"):
        one_case(5, 1, 1, protocol=steps((1, 1)), initial=[0, 1, 0])
    with pytest.raises(InputError, match="walkers"):
        one_case(5, 1, math.inf, protocol=steps((1, 1)))
    case = one_case(5, 1, 1, startup=True, initial=[0, 1, 0], trajectories=1)
    assert case["converged"] and case.startup is None and len(case["warnings"]) == 2


def test_the_cost_estimate_of_a_case_loads_no_scipy():
    script = """
import sys
from hpcsim.model.protocol import Oscillation
from hpcsim.spectral.method import estimated_seconds
from hpcsim.model.study import SHEAR, Case, Study
for protocol in None, Oscillation(SHEAR, 1):
    case = Case(5, 2, 1, protocol=protocol)
    assert 0 < estimated_seconds(Study((case,), startup=not protocol), case) < 100
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
