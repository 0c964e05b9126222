"""The walkers in flows that change."""

import json
import math

import numpy as np
import pytest
from launching import HERE, simulate_card, write_card
from references import FOLDER, steady_row
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from hpcsim import InputError, Particle, load, simulate, solve
from hpcsim.card import study_from_mapping
from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.jeffery import angular_velocity, matrix_from_euler
from hpcsim.model.shapes import ellipsoid
from hpcsim.walkers import runner
from hpcsim.walkers.plan import make_plan

START = [0.7, 1.1, 0.4]
ALONE = {"initial": START, "realizations": 1, "trajectories": 1}
SKEW = np.array([[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]])
PATH = np.loadtxt(FOLDER / "path.csv", delimiter=",", skiprows=1)
TIMES, GRADIENTS = PATH[:, 0], PATH[:, 1:].reshape(-1, 3, 3)
ENTRIES = [
    entry
    for entry in json.loads((FOLDER / "cards.json").read_text())
    if "protocol" in entry["card"] and "linear" not in str(entry["card"])
]


def one_case(lam, kappa, peclet, protocol, **keys):
    (case,) = simulate(Particle(lam, kappa), peclet, protocol=protocol, **keys).cases
    return case


def table(times, gradients, every=0.5):
    names = [f"d{u}d{x}" for u in "uvw" for x in "xyz"]
    columns = dict(zip(names, np.reshape(gradients, (-1, 9)).T, strict=True))
    return {"table": {"t": np.array(times, float)} | columns, "every": every}


def steps(*pairs, every=0.5):
    return {"steps": [{"duration": time, "rate": rate} for time, rate in pairs], "every": every}


def assert_agrees(found, name, expected, index=(), slack=1e-8):
    value, error = (np.asarray(found[key])[index] for key in (name, f"{name}_err"))
    assert (abs(value - expected) <= 4.2 * error + slack).all(), (name, value, error, expected)


def check_entry(entry, wide, **keys):
    card, expected = entry["card"], dict(entry["expect"])
    protocol = dict(card["protocol"])
    if "table" in protocol:
        protocol["table"] = FOLDER / protocol["table"]
    shape, times = card["particle"].values(), expected.pop("time", None)
    case = one_case(*shape, card["peclet"], protocol, realizations=wide if times else 64, **keys)
    assert case["warnings"] == []
    for name, values in expected.items():
        if times:
            index = np.searchsorted(case.transient["time"], times)
            assert_agrees(case.transient, name, values, index)
            assert case.transient[f"{name}_err"].max() < 0.05 * np.max(values)
        else:
            assert_agrees(case, name, values)
            assert case[f"{name}_err"] < 0.03


@pytest.mark.parametrize("entry", ENTRIES)
def test_reference_protocols(entry):
    check_entry(entry, 8000)


@pytest.mark.validation
@pytest.mark.parametrize("entry", ENTRIES)
def test_reference_protocols_closely(entry):
    check_entry(entry, 60_000, seed=2)


@pytest.mark.validation
@pytest.mark.parametrize("entry", [ENTRIES[3], ENTRIES[5]])
def test_reference_protocols_by_euler(entry):
    check_entry(entry, 8000, scheme="euler-maruyama")


def test_a_constant_table_is_the_steady_flow():
    keys = {"realizations": 20, "dt": 0.05, "flow": SKEW}
    changing = one_case(5, 2, 1, table([0, 0.05, 0.3, 1, 3], [SKEW] * 5), **keys).transient
    steady = simulate(
        Particle(5, 2), 1, startup={"until": 3, "every": 0.5}, steps_per_sample=10, **keys
    )
    for name in ("time", "stress", "n1n1", "n3n3"):
        np.testing.assert_allclose(changing[name], steady.cases[0].startup[name], atol=1e-11)


def test_a_rotated_history_gives_the_rotated_answer():
    # Kicks are about the body's axes, so this holds for each realization.
    turn = Rotation.from_rotvec([0.4, -0.9, 0.6])
    angles, matrix = (turn * Rotation.from_euler("ZXZ", START)).as_euler("ZXZ"), turn.as_matrix()
    plain, turned = (
        one_case(
            4, 2, 0.5, table(TIMES, gradients), initial=start, realizations=8, dt=0.02
        ).transient
        for gradients, start in ((GRADIENTS, START), (matrix @ GRADIENTS @ matrix.T, list(angles)))
    )
    for name in ("stress", "n1n1", "n3n3"):
        np.testing.assert_allclose(turned[name], matrix @ plain[name] @ matrix.T, atol=1e-10)


@pytest.mark.parametrize("flow", ["shear", SKEW])
def test_without_noise_a_reversal_retraces_the_path(flow):
    case = one_case(6, 2.5, "inf", steps((10, 1), (3, 0), (10, -1)), flow=flow, **ALONE)
    (axes,) = case.trajectories["axes"]
    assert abs(axes[20] - axes[0]).max() > 0.5
    np.testing.assert_allclose(axes[::-1], axes, atol=1e-7)


@pytest.mark.parametrize(("kappa", "axis", "sign"), [(1, 2, 1), (7, 0, -1)])
def test_a_spheroids_axis_follows_the_linear_map(kappa, axis, sign):
    def rate(time, vector):
        gradient = np.array([np.interp(time, TIMES, entry) for entry in PATH[:, 1:].T]).reshape(
            3, 3
        )
        strain = (gradient + gradient.T) / 2
        return (gradient - strain + sign * 48 / 50 * strain) @ vector

    found = one_case(7, kappa, "inf", table(TIMES, GRADIENTS), **ALONE).trajectories
    first = matrix_from_euler(*START)[axis]
    exact = solve_ivp(rate, (0, 6), first, t_eval=found["time"], rtol=1e-11, atol=1e-12).y.T
    exact /= np.linalg.norm(exact, axis=1, keepdims=True)
    np.testing.assert_allclose(found["axes"][0, :, axis], exact, atol=2e-8)


def test_a_steady_start_decays_at_perrins_rate_after_a_stop():
    row, protocol = steady_row(5, 1, 1), steps((2, 1), (8, 0), every=2)
    curves = one_case(5, 1, 1, protocol, initial="steady", realizations=8000).transient
    assert_agrees(curves, "eta_total", row["eta_total"], [0, 1])
    elapsed = np.maximum(curves["time"] - 2, 0)
    decay = np.exp(-6 * ellipsoid(5, 1).diffusivity(1)[0] * elapsed)
    assert_agrees(curves, "n3n3", 1 / 3 + (row["n3n3_xx"] - 1 / 3) * decay, np.s_[:, 0, 0])
    assert_agrees(curves, "n3n3", row["n3n3_xy"] * decay, np.s_[:, 0, 1])
    assert curves["n3n3_err"].max() < 0.03 * row["n3n3_xx"]


@pytest.mark.parametrize(
    ("scheme", "flow", "per_output", "order"),
    [
        ("rk4-split", SHEAR.gradient, 2, 4),
        ("rk4-split", SKEW, 2, 4),
        pytest.param("euler-maruyama", SKEW, 64, 1, marks=pytest.mark.validation),
    ],
)
def test_order_of_convergence_in_an_oscillation(scheme, flow, per_output, order):
    def rate(time, flat):
        axes, now = flat.reshape(3, 3), Flow.from_gradient(6 * math.cos(time) * flow)
        return np.cross(angular_velocity(ellipsoid(5, 2), now, axes) @ axes, axes).ravel()

    first = matrix_from_euler(*START).ravel()
    exact = solve_ivp(rate, (0, math.pi / 2), first, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = []
    for count in (per_output, 2 * per_output):
        keys = ALONE | {"scheme": scheme, "flow": flow, "dt": math.tau / 128 / count}
        axes = one_case(5, 2, "inf", {"oscillation": {"strain": 6}}, **keys).trajectories["axes"]
        errors.append(np.linalg.norm(axes[0, 32].ravel() - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("kappa", [1, 4])
def test_a_small_strain_meets_the_linear_limit(kappa):
    linear, small = (
        one_case(10, kappa, 0.1, {"oscillation": {"strain": strain}}, realizations=32)
        for strain in ("linear", 0.05)
    )
    for name in ("eta_prime", "eta_double_prime"):
        assert_agrees(small, name, linear[name], slack=0.01)
        assert small[f"{name}_err"] < 0.04 * linear["eta_prime"]


def test_an_unsettled_oscillation_says_so_and_its_advice_works():
    keys = {"protocol": {"oscillation": {"strain": 2}}, "initial": START, "realizations": 32}
    (caveat,) = one_case(5, 2, 5, burn_in=6, duration=30, **keys).caveats
    assert caveat.kind == "oscillation not settled"
    warning = str(caveat)
    burn_in, duration = (warning.split(f"{key}: ")[1].split()[0] for key in ("burn_in", "duration"))
    assert not one_case(5, 2, 5, burn_in=burn_in, duration=duration[:-1], **keys)["warnings"]


def test_the_data_show_a_drift_that_the_relaxation_time_misses(monkeypatch):
    monkeypatch.setattr("hpcsim.walkers.plan.relaxation_time", lambda *_: 0.5)
    case = one_case(5, 2, 5, {"oscillation": {"strain": 2}}, initial=START, duration=200)
    assert "still drifts" in case["warnings"][0]


def test_steps_follow_the_local_rate_and_land_on_every_jump():
    protocol = steps((0.0123, 1000), (50, 0.01), (0.777, -10), every=10)
    study = study_from_mapping({"particle": {"lambda": 5}, "peclet": "inf", "protocol": protocol})
    (case,) = study.cases
    schedule = (plan := make_plan(study, case)).timeline(case)
    strain = 12.3 + 0.5 + 7.77
    legs = schedule.after(0, plan.samples)
    assert strain / 0.05 <= legs.steps.sum() <= strain / 0.05 + 8
    landings = {schedule.time_after(sample) for sample in range(plan.samples + 1)}
    assert {*case.protocol.times, *range(0, 51, 10)} == landings


def test_a_protocol_beyond_any_computer_is_refused():
    with pytest.raises(InputError, match="method: solver"):
        one_case(5, 2, 1e-20, steps((10, 1)))


CYCLES = {
    "particle": {"lambda": 8, "kappa": [1, 2]},
    "peclet": 0.3,
    "protocol": {"oscillation": {"strain": 3}},
    "realizations": 37,
    "trajectories": 3,
    "duration": 150,
}


def bits(result):
    arrays = [case.transient[name] for case in result.cases for name in ("stress", "n1n1_err")]
    return [a.tobytes() for a in arrays + [case.trajectories["axes"] for case in result.cases]]


def test_bits_depend_on_neither_slices_nor_ranks_nor_an_extension(tmp_path, monkeypatch):
    straight = bits(simulate_card(None, CYCLES))
    monkeypatch.setattr(runner, "_SLICE_NANOSECONDS", 3e5)
    simulate_card(tmp_path / "card.h5", CYCLES, duration=70, realizations=21)
    HERE.run(write_card(tmp_path, CYCLES), ranks=3)
    assert bits(load(tmp_path / "card.h5")) == straight


@pytest.mark.validation
def test_a_history_that_is_stopped_goes_on_with_the_same_bits(tmp_path):
    card = CYCLES | {"duration": "auto", "initial": "steady"}
    card |= {"protocol": steps((4000, 1), (3, 0), (4000, -2), every=400)}
    HERE.run(write_card(tmp_path, card, checkpoint={"stop_after": "0.01s"}), status=75)
    HERE.run(write_card(tmp_path, card), ranks=2)
    assert bits(load(tmp_path / "card.h5")) == bits(simulate_card(None, card))


def test_a_step_down_begins_with_the_steady_stress_and_then_takes_long_steps():
    slower = {"steps": [{"duration": 2000, "rate": 1e-3}], "every": 1000}
    case = one_case(5, 1, 1, slower, initial="steady", realizations=2000)
    assert_agrees(case.transient, "eta_total", steady_row(5, 1, 1)["eta_total"], [0])
    card = {"particle": {"lambda": 5}, "peclet": 1, "protocol": slower, "initial": "steady"}
    (asked,) = (study := study_from_mapping(card)).cases
    assert make_plan(study, asked).timeline(asked).steps < 0.25 * 2000 / case["dt"]


def test_a_steady_start_in_another_flow_meets_the_solver():
    protocol = {"steps": [{"duration": 2, "rate": 1, "flow": "shear"}], "every": 1}
    keys = {"protocol": protocol, "initial": "steady", "flow": "uniaxial", "realizations": 2000}
    exact, found = (
        run(Particle(3, 1), 0.2, **keys).cases[0].transient for run in (solve, simulate)
    )
    assert_agrees(found, "stress", exact["stress"])


def test_recording_from_a_steady_start_needs_a_protocol():
    with pytest.raises(InputError, match="add protocol"):
        simulate(Particle(5), 1, initial="steady", trajectories=1)
