"""Bodies with a symmetry axis along many paths, which the compiled integrator follows."""

import signal

import numpy as np
import pytest
from launching import HERE, write_card

import hpcsim
from hpcsim import Particle, simulate, solve
from hpcsim.spectral import method
from hpcsim.spectral.transient import routes

TENSORS = "stress", "n1n1", "n3n3"
LAB = {"viscosity": "5 mPa s", "temperature": "295 K"}
ROD = Particle(length="400 nm", diameter="20 nm")
SPREAD = Particle(length={"lognormal": {"mean": "300 nm", "std": "60 nm"}}, diameter="20 nm")
SKEW = np.array([[0.3, 0.9, -0.2], [0.1, -0.5, 0.4], [-0.3, 0.2, 0.2]])


def channel(paths, every="rows"):
    """Plane paths that differ in their rows, their duration and their strength, in SI units."""
    columns = []
    for path in paths:
        share = np.linspace(0, 1, 20 + 3 * path)
        pulse = np.exp(-20 * (share - 0.5) ** 2)
        stretching, shear = 900 * (0.5 - share) * pulse, 50 * path**2 * (1 + 3 * pulse)
        time = 0.02 * (1 + path) * share
        columns.append([path + 0 * share, time, stretching, shear, -30 * pulse, -stretching])
    names = "path", "t [s]", *(f"{name} [1/s]" for name in ("dudx", "dudy", "dvdx", "dvdy"))
    return {"table": dict(zip(names, np.hstack(columns), strict=True)), "every": every}


def curves(particle, protocol, tolerance=1e-3, **keys):
    result = solve(particle, protocol=protocol, solver={"tolerance": tolerance}, **LAB, **keys)
    assert result.array("converged").all()
    return [case.transient for case in result.cases]


@pytest.mark.parametrize("particle", [ROD, SPREAD])
def test_a_path_has_the_same_numbers_in_any_company(particle):
    together = curves(particle, channel(range(4)), initial="steady")
    # The strongest path sets the unit of rate, so every table has it.
    for paths in [3], [3, 1, 0]:
        for path, curve in zip(
            paths, curves(particle, channel(paths), initial="steady"), strict=True
        ):
            for name in (*TENSORS, "stress_err"):
                assert (curve[name] == together[path][name]).all()


@pytest.mark.parametrize("particle", [ROD, Particle(diameter="300 nm", thickness="10 nm")])
def test_errors_cover_the_distance_to_a_finer_answer(particle):
    rough, fine = (curves(particle, channel(range(4)), tolerance) for tolerance in (1e-3, 1e-7))
    for found, exact in zip(rough, fine, strict=True):
        for name in TENSORS:
            wrong = abs(found[name] - exact[name])
            assert (wrong <= found[f"{name}_err"] + 1e-12).all()
            assert wrong.max() < 1e-3 * abs(exact[name]).max()


def test_each_path_starts_from_the_steady_state_of_its_own_first_row():
    protocol = channel(range(1, 4))
    table = protocol["table"]
    for path, curve in enumerate(curves(ROD, protocol, 1e-6, initial="steady"), 1):
        first = np.flatnonzero(table["path"] == path)[0]
        a, b, c, d = (table[f"{name} [1/s]"][first] for name in ("dudx", "dudy", "dvdx", "dvdy"))
        flow = np.array([[a, b, 0], [c, d, 0], [0, 0, 0]]) / b
        (steady,) = solve(ROD, shear_rate=f"{b} 1/s", flow=flow, **LAB).cases
        assert len(curve["time"]) == 20 + 3 * path
        np.testing.assert_allclose(curve["n3n3"][0], steady["n3n3"], atol=1e-6)


@pytest.mark.validation
@pytest.mark.parametrize(
    "particle",
    [Particle(8), Particle(8, 8, shape="cylinder"), Particle(5, 1, shape="cuboid")],
    ids=["rod", "flat disk", "square rod"],
)
def test_paths_agree_with_the_walkers(particle):
    times = np.linspace(0, 6, 13)
    gradients = np.multiply.outer(np.cos(times / 2), SKEW) + np.diag([1, 0], 1)
    names = [f"d{u}d{x}" for u in "uvw" for x in "xyz"]
    table = {"t": times} | dict(zip(names, gradients.reshape(-1, 9).T, strict=True))
    keys = {"shear_over_diffusion": 20, "protocol": {"table": table, "every": 1}}
    solved = solve(particle, **keys).cases[0].transient
    walked = simulate(particle, **keys, realizations=20_000).cases[0].transient
    for name in "stress", "n3n3":
        scores = (walked[name] - solved[name])[1:] / walked[f"{name}_err"][1:]
        assert np.sqrt(np.mean(scores**2)) < 1.5 and abs(scores).max() < 4.5


def test_a_square_rod_ends_in_its_steady_stress():
    particle, keys = Particle(5, 1, shape="cuboid"), {"shear_over_diffusion": 10, "flow": SKEW}
    (case,) = solve(particle, startup={"until": 200, "every": 50}, **keys).cases
    np.testing.assert_allclose(case.startup["stress"][-1], case["stress"], atol=1e-5)


@pytest.mark.parametrize("duration", [1e-3, 1, 1e6])
def test_a_weak_ramp_has_the_linear_response_however_stiff(duration):
    """To first order, da/dt = B γ̇/5 − 6 D a for the shear component a of the alignment."""
    lam, strength, times = 10, 1e-6, np.array([0, 0.3, 1]) * duration
    rates = np.array([0, 1, -0.5])
    protocol = {"table": {"t": times * strength, "dudy": rates}, "every": duration * strength / 7}
    curve = (
        solve(Particle(lam), shear_over_diffusion=strength, protocol=protocol).cases[0].transient
    )
    drive = (lam**2 - 1) / (lam**2 + 1) / 5
    kinks = np.diff(np.diff(rates) / np.diff(times), prepend=0)
    since = np.maximum(curve["time"][:, None] / strength - times[:-1], 0)
    exact = drive * (since / 6 + np.expm1(-6 * since) / 36) @ kinks
    assert abs(curve["n3n3"][:, 0, 1] / strength - exact).max() < 1e-6 * abs(exact).max()


def test_a_ramp_from_rest_has_the_viscosity_of_a_ramp_from_nearly_rest():
    """At rest every other term of Taylor's series vanishes, which must not end it."""
    particle, found = Particle(length="20 um", diameter="2 um"), []
    for first in 0, 0.01:
        rates = np.array([first, 100])
        table = {"t [s]": [0, 0.0146], "dudx [1/s]": rates, "dvdy [1/s]": -rates}
        table |= {"dudy [1/s]": [0, 0], "dvdx [1/s]": [0, 0]}
        keys = {"viscosity": "1 Pa s", "temperature": "295 K", "protocol": {"table": table}}
        found.append(solve(particle, **keys).cases[0]["eta_total"])
    assert found == pytest.approx([8.5592] * 2, rel=1e-4)


def test_a_curve_that_is_seen_only_after_it_has_decayed_converges():
    protocol = {"steps": [{"duration": 1}, {"duration": 9, "rate": 0}], "every": 5}
    (case,) = solve(Particle(5), shear_over_diffusion=0.01, protocol=protocol).cases
    assert case["converged"] and not case.transient["order_parameter"].any()


@pytest.mark.validation
def test_a_rod_that_tumbles_in_weak_noise_converges_at_a_low_degree():
    keys = {"startup": {"until": 50}, "solver": {"tolerance": 1e-2}}
    (case,) = solve(Particle(10), shear_over_diffusion=1e5, **keys).cases
    assert case["converged"] and case["degree"] < 50


def test_errors_cover_the_ripples_that_extension_draws_out():
    """Without noise, tan θ falls as exp(−3 B t/2)."""
    lam, keys = 50, {"flow": "uniaxial-extension", "startup": {"until": 2.5, "every": 0.1}}
    curve = solve(Particle(lam), shear_over_diffusion=1e12, **keys).cases[0].startup
    k = np.exp(-3 * (lam**2 - 1) / (lam**2 + 1) * curve["time"][1:])
    exact = (1 - np.sqrt(k / (1 - k)) * np.arctan(np.sqrt((1 - k) / k))) / (1 - k)
    wrong = abs(curve["n3n3"][1:, 0, 0] - exact)
    assert (wrong <= curve["n3n3_err"][1:, 0, 0]).all() and wrong.max() < 1e-5


@pytest.mark.validation
def test_a_density_too_sharp_for_the_integrator_goes_to_the_moving_frame(monkeypatch):
    protocol = channel([2], every="10 ms")
    particle = Particle(length="900 nm", diameter="20 nm")
    (fixed,) = curves(particle, protocol, 1e-5)
    monkeypatch.setattr(routes, "_MOST_UNKNOWNS", 0)
    (moving,) = curves(particle, protocol)
    assert 0 < abs(moving["stress"] - fixed["stress"]).max() < 1e-3 * abs(fixed["stress"]).max()


def test_curves_come_back_from_the_file_as_they_were(tmp_path):
    keys = LAB | {"protocol": channel(range(3)), "solver": {"tolerance": 1e-3}}
    result = solve(SPREAD, output=tmp_path / "paths.h5", **keys)
    for kept, read in zip(result.cases, hpcsim.load(tmp_path / "paths.h5").cases, strict=True):
        for name in "stress", "stress_err":
            assert (kept.transient[name] == read.transient[name]).all()
            np.testing.assert_allclose(kept[name], kept.transient[name][-1], 1e-9)


@pytest.mark.validation
def test_ranks_and_a_restart_change_no_number(tmp_path, monkeypatch):
    table = channel(range(6))["table"]
    cells, header = np.transpose(list(table.values())), ",".join(table)
    np.savetxt(tmp_path / "paths.csv", cells, delimiter=",", header=header, comments="")
    keys = LAB | {"protocol": {"table": str(tmp_path / "paths.csv")}, "initial": "steady"}
    card = write_card(tmp_path, {"particle": {"length": "400 nm", "diameter": "20 nm"}}, **keys)
    HERE.run("solve", card, "--output", tmp_path / "two.h5", ranks=2)

    answer, solved = method.answer, []

    def interrupted(study, case, poll):
        solved.append(case.path)
        if len(solved) == 3:
            signal.raise_signal(signal.SIGINT)
        return answer(study, case, poll)

    monkeypatch.setattr(method, "answer", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solve(ROD, output=tmp_path / "resumed.h5", **keys)
    assert len(solved) < 6
    resumed = solve(ROD, output=tmp_path / "resumed.h5", **keys)
    assert solved.count(solved[0]) == 1
    for one, two in zip(resumed.cases, hpcsim.load(tmp_path / "two.h5").cases, strict=True):
        for name in "stress", "stress_err", "n3n3":
            assert (one.transient[name] == two.transient[name]).all()
