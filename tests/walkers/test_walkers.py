"""The walkers against closed forms and reference values."""

import numpy as np
import pytest
from launching import slow
from references import SINGLE_PARTICLE, SPHEROID_ALIGNMENT, STEADY_SHEAR, label, steady_row
from scipy.integrate import quad, solve_ivp
from scipy.spatial.transform import Rotation

from hpcsim import Particle, simulate
from hpcsim.model.flow import NAMED_GRADIENTS, SHEAR, Flow
from hpcsim.model.grid import UNIFORM_DENSITY
from hpcsim.model.jeffery import angular_velocity, matrix_from_euler, stresslet
from hpcsim.model.shapes import ellipsoid

START = [0.7, 1.1, 0.4]
SKEW_FLOW = [[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]]


def one_case(lam, kappa, peclet, **keys):
    (case,) = simulate(Particle(lam, kappa), peclet, **keys).cases
    return case


def kinds(case):
    return [caveat.kind for caveat in case.caveats]


def assert_agrees(case, name, expected, slack=0.0, index=()):
    value, error = (np.asarray(case[key])[index] for key in (name, f"{name}_err"))
    assert (abs(value - expected) <= 4 * error + slack).all(), (name, value, error, expected)


def check_steady_row(row, **keys):
    case = one_case(row["lambda"], row["kappa"], row["peclet"], **keys)
    assert case["warnings"] == []
    assert case["eta_err"] < 0.004 * case["eta"]
    # The step may cost 0.05 %, and the reference is good to 1e-3 in its two hardest rows.
    slack = 1e-3 if row["eta_change"] > 1e-5 and row["peclet"] == 3000 else 5e-4
    for name in ("eta", "eta_total"):
        assert_agrees(case, name, row[name], slack * row[name])
    for name in ("eta_brownian", "n1", "n2"):
        assert_agrees(case, name, row[name], 0.002 * abs(row[name]))
    for name, index in (("xx", (0, 0)), ("xy", (0, 1)), ("zz", (2, 2))):
        assert_agrees(case, "n3n3", row[f"n3n3_{name}"], slack / 2, index)


@pytest.mark.parametrize("key", [(5, 2, 0.1), (5, 1, 1), (3, 2, 10), (10, 5, 200), (10, 2, 3000)])
def test_steady_shear(key):
    check_steady_row(steady_row(*key), realizations=64)


@pytest.mark.validation
@pytest.mark.parametrize("row", [row for row in STEADY_SHEAR if row["peclet"] > 0.01], ids=label)
def test_every_row_of_steady_shear(row):
    check_steady_row(row, realizations=400, seed=2)


@pytest.mark.validation
@pytest.mark.parametrize("lam", [2, 5, 10])
@pytest.mark.parametrize("row", SPHEROID_ALIGNMENT, ids=lambda row: row["shear_over_diffusion"])
def test_published_alignment_of_rods(row, lam):
    ratio = row["shear_over_diffusion"]
    peclet = ratio / ellipsoid(lam, 1).resistance[0]
    case = one_case(lam, 1, peclet, realizations=128, duration=max(2000, min(100 * ratio, 1e7)))
    assert case["n3n3_err"][2, 2] < 0.008
    assert_agrees(case, "n3n3", 1 - row[f"lambda_{lam}"], 2e-4, (2, 2))


@pytest.mark.parametrize("flow", [*list(NAMED_GRADIENTS)[:4], SKEW_FLOW])
def test_sphere_gives_five_times_the_strain(flow):
    result = simulate(Particle(1), 3, flow=flow, realizations=8, duration=100)
    (case,) = result.cases
    assert case["eta"] == pytest.approx(2.5, abs=1e-12)
    np.testing.assert_allclose(
        case["stress"], 2.5 * (result.gradient + result.gradient.T), 0, 1e-12
    )
    assert case["warnings"] == []


def test_spheroid_tumbles_with_jefferys_period():
    period = 2 * np.pi * (5 + 1 / 5)
    recording = {"count": 3, "every": period / 8, "until": 20 * period}
    case = one_case(5, 1, "inf", trajectories=recording, realizations=3, duration=20 * period)
    long_axis = case.trajectories["axes"][:, :, 2]
    np.testing.assert_allclose(long_axis[:, -1], long_axis[:, 0], atol=1e-7)
    np.testing.assert_allclose(long_axis[:, 4], long_axis[:, 0] * [-1, -1, 1], atol=1e-7)
    assert "no noise" in kinds(case)


def test_mean_stress_without_noise_is_that_of_the_orbit():
    orbit = SINGLE_PARTICLE[3]["orbits"]["P2"]
    keys = {"initial": [0, np.pi / 2, 0], "realizations": 1, "duration": 500 * orbit["period"]}
    assert one_case(10, 2, "inf", **keys)["eta"] == pytest.approx(orbit["eta"], rel=1e-4)


def exact_axes(shape, flow, time):
    def rate(_, flat):
        axes = flat.reshape(3, 3)
        return np.cross(angular_velocity(shape, flow, axes) @ axes, axes).ravel()

    start = matrix_from_euler(*START).ravel()
    path = solve_ivp(rate, (0, time), start, method="DOP853", rtol=1e-13, atol=1e-13)
    return path.y[:, -1].reshape(3, 3)


@pytest.mark.parametrize(
    ("scheme", "flow", "dt", "order"),
    [
        ("rk4-split", SHEAR, 0.1, 4),
        ("rk4-split", Flow.from_gradient(SKEW_FLOW), 0.1, 4),
        slow("euler-maruyama", SHEAR, 0.002, 1),
    ],
)
def test_order_of_convergence_without_noise(scheme, flow, dt, order):
    keys = {"initial": START, "realizations": 1, "duration": 8, "scheme": scheme, "flow": flow.rows}
    errors = []
    for step in (dt, dt / 2):
        case = one_case(5, 2, "inf", dt=step, trajectories={"count": 1, "every": 4}, **keys)
        found = case.trajectories["axes"][0, -1]
        errors.append(np.linalg.norm(found - exact_axes(ellipsoid(5, 2), flow, 8)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(
    ("scheme", "dt", "duration", "order"),
    [("rk4-split", 0.8, 2e5, 2), ("euler-maruyama", 0.2, 1e5, 1)],
)
@pytest.mark.validation
def test_weak_order_of_convergence(scheme, dt, duration, order):
    exact = steady_row(5, 2, 1)["n1"]
    cases = [one_case(5, 2, 1, scheme=scheme, dt=h, duration=duration) for h in (dt, dt / 2)]
    biases = np.array([case["n1"] - exact for case in cases])
    assert all(abs(bias) < case["n1_err"] for bias, case in zip(biases, cases, strict=True))
    # The errors count the bias, so another seed must show that the noise is small beside it.
    again = one_case(5, 2, 1, scheme=scheme, dt=dt / 2, duration=duration, seed=2)
    assert abs(again["n1"] - cases[1]["n1"]) < 0.25 * abs(biases[1])
    assert np.log2(biases[0] / biases[1]) == pytest.approx(order, abs=0.4)
    assert all(kinds(case)[0].startswith("step too large") for case in cases)


@pytest.mark.parametrize("scheme", ["rk4-split", slow("euler-maruyama")])
def test_each_axis_decorrelates_at_perrins_rate(scheme):
    count, d = 20_000, ellipsoid(6, 3).diffusivity(0.1)
    keys = {"flow": "none", "realizations": count, "duration": 1, "scheme": scheme}
    case = one_case(6, 3, 0.1, trajectories={"count": count, "every": 0.25}, **keys)
    axes, time = case.trajectories["axes"], case.trajectories["time"]
    overlap = (axes * axes[:, :1]).sum(axis=-1)[:, 1:]
    expected = np.exp(-time[1:, None] * (d.sum() - d))
    assert (abs(overlap.mean(axis=0) - expected) < 4 * overlap.std(axis=0) / count**0.5).all()
    assert np.isnan(case["eta"])


@pytest.mark.validation
def test_euler_agrees_with_the_reference_where_it_is_affordable():
    case = one_case(5, 1, 1, scheme="euler-maruyama", realizations=128, duration=3000)
    assert case["eta_err"] < 0.005
    for name in ("eta", "eta_total", "n1"):
        assert_agrees(case, name, steady_row(5, 1, 1)[name])


@pytest.mark.validation
def test_error_bars_are_honest():
    exact = steady_row(3, 2, 10)["eta"]
    cases = [one_case(3, 2, 10, realizations=64, duration=2000, seed=seed) for seed in range(200)]
    z = abs(np.array([(case["eta"] - exact) / case["eta_err"] for case in cases]))
    print(f"within one and two standard errors: {(z < 1).mean():.3f}, {(z < 2).mean():.3f}")
    assert (z < 1).mean() == pytest.approx(0.683, abs=0.10)
    assert (z < 2).mean() == pytest.approx(0.954, abs=0.045)


def test_rod_in_uniaxial_extension_has_the_boltzmann_distribution():
    shape, peclet = ellipsoid(4, 1), 0.2
    strength = 0.75 * shape.bretherton[1] / shape.diffusivity(peclet)[0]
    moments = [quad(lambda c, n=n: c**n * np.exp(strength * c * c), 0, 1)[0] for n in (0, 2)]
    case = one_case(
        4, 1, peclet, flow="uniaxial", realizations=64, duration=3000, distribution=True
    )
    assert_agrees(case, "n3n3", moments[1] / moments[0], 2e-4, (0, 0))
    assert case["eta_extensional"] == pytest.approx(3 * case["eta_total"])
    grid = case.distribution.grid
    along_x = np.sin(grid.phi)[:, None] ** 2 * (1 - grid.cos_theta**2)
    exact = np.exp(strength * along_x)[:, :, None] / moments[0] * UNIFORM_DENSITY
    difference = ((case.distribution.density - exact) * grid.weights).sum(axis=2)
    # Sampling noise alone gives about 0.07.
    assert abs(difference).sum() < 0.1 < abs((exact - UNIFORM_DENSITY) * grid.weights).sum() / 3


@pytest.mark.validation
def test_rotating_the_flow_rotates_the_stress():
    turn, row = Rotation.from_rotvec([0.4, -0.9, 0.6]).as_matrix(), steady_row(5, 2, 1)
    case = one_case(5, 2, 1, flow=turn @ SHEAR.gradient @ turn.T, realizations=64)
    normal = np.array(
        [2 * row["n1"] + row["n2"], row["n2"] - row["n1"], -row["n1"] - 2 * row["n2"]]
    )
    stress = np.diag(normal / 3) + 2 * row["eta_total"] * SHEAR.strain
    assert_agrees(case, "stress", turn @ stress @ turn.T, 1e-3)
    assert_agrees(case, "eta", row["eta"])


def test_startup_goes_from_the_isotropic_to_the_steady_value():
    curves = one_case(5, 2, 1, startup={"until": 40, "every": 2}, realizations=4000).startup
    assert curves["time"] == pytest.approx(np.arange(0, 41, 2))
    assert_agrees(curves, "eta", ellipsoid(5, 2).isotropic_viscosity, index=0)
    assert_agrees(curves, "n3n3", np.eye(3) / 3, index=0)
    for name in ("eta_total", "n1"):
        assert_agrees(curves, name, steady_row(5, 2, 1)[name], index=-1)
        assert abs(curves[name][-1] - curves[name][0]) > 3 * curves[f"{name}_err"][0]


def test_startup_from_a_given_orientation_begins_there():
    reference = SINGLE_PARTICLE[1]
    curves = one_case(3, 2, 5, startup={"until": 1}, initial=START, realizations=8).startup
    assert curves["eta"][0] == pytest.approx(reference["stresslet_lab"][0][1], rel=1e-12)


def test_distribution_of_spheres_is_uniform():
    bins = {"phi": 8, "cos_theta": 4, "psi": 4}
    found = one_case(1, 1, 1, distribution=bins, realizations=64, duration=5000).distribution
    hits = 64 * 5000 * found.grid.weights * UNIFORM_DENSITY
    z = (found.density / UNIFORM_DENSITY - 1) * np.sqrt(hits)
    assert abs(z).max() < 4
    assert (found.density * found.grid.weights).sum() == pytest.approx(1)


def test_distribution_returns_the_viscosity_and_changes_nothing():
    keys = {"realizations": 32, "duration": 1e5, "burn_in": 5000}
    case = one_case(10, 5, 200, distribution=True, **keys)
    grid = case.distribution.grid
    angles = np.meshgrid(grid.phi, np.arccos(grid.cos_theta), grid.psi, indexing="ij")
    shear_stress = stresslet(ellipsoid(10, 5), SHEAR, matrix_from_euler(*angles))[..., 0, 1]
    integral = (case.distribution.density * shear_stress * grid.weights).sum()
    assert integral == pytest.approx(case["eta"], rel=2e-3)
    assert one_case(10, 5, 200, **keys)["eta"] == case["eta"]


def test_a_short_run_says_so_and_its_advice_works():
    (warning,) = one_case(10, 1, 300, realizations=32, duration=2000).caveats
    assert warning.kind == "run too short"
    advice = str(warning).split("duration: ")[1].split()[0]
    assert one_case(10, 1, 300, realizations=32, duration=advice)["warnings"] == []


def test_a_missing_burn_in_is_reported():
    (warning,) = one_case(10, 1, 300, duration=2e4, burn_in=0).caveats
    assert warning.kind == "burn-in too short" and "burn-in of 0 is" in str(warning)


def test_a_mean_over_a_startup_says_so_and_its_advice_works():
    keys = {"startup": {"until": 5}, "realizations": 32}
    (warning,) = one_case(5, 1, 10, **keys).caveats
    assert warning.kind == "mean over start-up"
    advice = str(warning).split("duration: ")[1].split()[0]
    assert one_case(5, 1, 10, duration=advice, **keys)["warnings"] == []


@pytest.mark.parametrize(
    ("kind", "lam", "peclet", "keys"),
    [
        ("few realizations", 3, 10, {"realizations": 3}),
        ("untested precision", 3, 1e-4, {"precision": "single", "duration": 0.1}),
        ("step too large for normal stresses", 10, 10, {"dt": 0.65, "duration": 1e4}),
        ("step too large for target", 10, 3000, {"target_error": "0.01%"}),
    ],
)
def test_a_doubtful_choice_is_warned_of(kind, lam, peclet, keys):
    assert kind in kinds(one_case(lam, 1, peclet, **{"realizations": 8, "duration": 1e3} | keys))
    assert kind not in kinds(
        one_case(lam, 1, peclet, realizations=8, duration=keys.get("duration", 1e3))
    )


def test_one_realization_has_no_error():
    case = one_case(3, 2, 10, realizations=1, duration=1e4)
    assert np.isfinite(case["eta"]) and np.isnan(case["eta_err"]) and np.isnan(case["eta_std"])
    assert kinds(case) == ["one realization"]


@pytest.mark.parametrize(("scheme", "dt"), [("rk4-split", 2), slow("euler-maruyama", 1e-3)])
def test_a_large_step_is_warned_of_with_the_step_to_use(scheme, dt):
    keys = {"scheme": scheme, "realizations": 8, "duration": 10}
    warning = one_case(10, 1, 3000, dt=dt, **keys).caveats[0]
    advised = one_case(10, 1, 3000, dt=str(warning).split("dt: ")[1].split(",")[0], **keys)
    assert warning.kind == "step too large"
    assert not any(kind.startswith("step too large") for kind in kinds(advised))


def test_a_step_that_blows_up_gives_no_number():
    case = one_case(10, 1, 3000, dt=500, realizations=8, duration=1e5, precision="single")
    assert np.isnan(case["eta"])
    assert kinds(case)[-1] == "blown up"


def test_target_error_is_met_or_its_miss_is_reported():
    case = one_case(5, 2, 100, realizations=32, target_error="0.1%")
    assert 0.0007 < case["eta_err"] / case["eta"] <= 0.001
    capped = one_case(5, 2, 100, realizations=32, target_error="0.1%", duration=1e4)
    assert capped["duration"] == pytest.approx(1e4, rel=0.01)
    assert kinds(capped) == ["target missed"]


def test_adding_a_case_changes_no_other():
    keys = {"realizations": 20, "duration": 1e4}
    swept = simulate(Particle(5, [1, 2, 3]), [50, 500], **keys)
    assert swept.cases[3]["eta"] == one_case(5, 2, 500, **keys)["eta"]
