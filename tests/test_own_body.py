"""A particle that is given by its coefficients, through the public interface."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from launching import HERE, numbers_in

import hpcsim
from hpcsim import InputError, Particle, noise_free, simulate, solve

CARDS = json.loads((Path(__file__).parent / "reference/own_body_cards.json").read_text())
TRIAXIAL, RESTING = (each["card"]["particle"]["coefficients"] for each in CARDS)
FIELDS = ("eta_total", "eta", "n1", "n2", "order_parameter", "order_parameter_long", "anisotropy")
WATER = {"viscosity": "1 mPa s", "temperature": "295 K"}
OPTICS = {"optics": {"particle_index": 1.57, "solvent_index": 1.33}, "volume_fraction": 1e-6}
validation = pytest.mark.validation


def assert_same(found, expected, names=FIELDS, rel=1e-6):
    for name in names:
        assert found[name] == pytest.approx(expected[name], rel=rel, abs=1e-10), name


def assert_within_errors(walkers, exact, names):
    for name in names:
        assert abs(walkers[name] - exact[name]) < 4 * walkers[f"{name}_err"], name
        assert walkers[f"{name}_err"] < 0.03 * abs(exact[name]), name


def renamed(coefficients, order):
    """Take the axes in another order. Swapping two reverses each B."""
    found = {name: [values[i] for i in order] for name, values in coefficients.items()}
    sign = round(np.linalg.det(np.eye(3)[list(order)]))
    return found | {"bretherton": [sign * b for b in found["bretherton"]]}


@pytest.mark.parametrize("known", CARDS)
def test_the_solver_meets_the_reference(known):
    assert_same(solve(**known["card"])[0], known["expect"], known["expect"], rel=1e-4)


@validation
@pytest.mark.parametrize("known", CARDS)
def test_the_walkers_meet_the_reference(known):
    found = simulate(**known["card"], realizations=256, duration=2000)[0]
    assert_within_errors(found, known["expect"], known["expect"])


@pytest.mark.parametrize(
    ("shape", "lam", "kappa"),
    [
        ("ellipsoid", 1, 1),
        ("ellipsoid", 10, 5),
        ("ellipsoid", 1e5, 1),
        ("ellipsoid", 1e5, 1e5),
        ("ellipsoid", 1e5, 30),
        ("cylinder", 1e5, 1),
        ("cylinder", 1.1, 1.1),
        ("spherocylinder", 4, 1),
        ("cuboid", 1, 1),
        ("cuboid", 6, 1),
        ("cuboid", 6, 6),
        ("cuboid", 6, 2),
    ],
)
def test_a_shapes_own_coefficients_give_its_answer(shape, lam, kappa):
    particle = Particle(lam, kappa, shape=shape)
    own = Particle(coefficients=particle.coefficients)
    found, expected = (solve(each, shear_over_diffusion=5, **OPTICS)[0] for each in (own, particle))
    assert_same(found, expected, (*FIELDS, "peclet", "birefringence"))
    assert found["alignment_axis"] == expected["alignment_axis"]
    assert found["shape"] == "custom" and math.isnan(found["lambda"])


@pytest.mark.parametrize("order", [(1, 2, 0), (2, 0, 1), (2, 1, 0)])
@pytest.mark.parametrize("coefficients", [TRIAXIAL, RESTING, Particle(4, 4).coefficients])
def test_the_stress_does_not_depend_on_the_order_of_the_axes(coefficients, order):
    found, expected = (
        solve({"coefficients": each}, 0.3)[0]
        for each in (renamed(coefficients, order), coefficients)
    )
    assert_same(found, expected, ("eta_total", "eta", "n1", "n2"), rel=1e-4)


@validation
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"flow": "uniaxial"},
        {"protocol": {"steps": [{"rate": 1, "duration": 2}]}},
        {"protocol": {"oscillation": {"strain": 1}}},
    ],
)
@pytest.mark.parametrize("bretherton", [[-3, 3, 0], [-1, 1, 0], [0.5, 1.5, -2]])
def test_the_methods_agree_on_bodies_that_do_not_tumble(bretherton, keys):
    card = {
        "particle": {"coefficients": RESTING | {"bretherton": bretherton}},
        "peclet": 0.3,
    } | keys
    is_history = "steps" in keys.get("protocol", {})
    found = simulate(**card, realizations=2000 if is_history else 64)[0]
    exact = solve(**card)[0]
    assert exact["converged"]
    assert_within_errors(found, exact, ["eta_prime" if "eta_prime" in exact else "eta_total"])


def test_a_volume_gives_lab_units_and_a_place_in_a_mixture():
    rod = Particle(shape="cylinder", length="200 nm", diameter="10 nm")
    disk = Particle(shape="cylinder", diameter="80 nm", thickness="10 nm")
    own_rod = Particle(coefficients=rod.coefficients, volume=f"{math.pi * 5000} nm^3")
    own_disk = Particle(coefficients=disk.coefficients, volume=f"{math.pi * 16000} nm^3")
    keys = {"shear_rate": "2e4 1/s", **WATER, **OPTICS}
    names = (*FIELDS, "peclet", "suspension_viscosity", "birefringence")
    assert_same(solve(own_rod, **keys)[0], solve(rod, **keys)[0], names)
    expected = solve(mixture=[(rod, 0.7), (disk, 0.3)], **keys)[0]
    for first, second in (own_rod, disk), (rod, own_disk), (own_rod, own_disk):
        found = solve(mixture=[(first, 0.7), (second, 0.3)], **keys)[0]
        assert_same(found, expected, names)
    assert np.isnan([each["semi_axes"] for each in found.components]).all()


def test_a_file_keeps_the_coefficients_and_refuses_others(tmp_path):
    def mixture(coefficients):
        body = {"coefficients": coefficients, "volume": "1e4 nm^3", "share": 0.4}
        return {"mixture": [body, {"length": "50 nm", "diameter": "10 nm", "share": 0.6}]}

    other = RESTING | {"shear_stresslet": [3.8, 3.8, 4.0]}
    for name, keys in ("a", lambda c: {"particle": {"coefficients": c}}), ("b", mixture):
        output = tmp_path / f"{name}.h5"
        first = solve(**keys(RESTING), peclet=0.5, output=output)[0]
        assert_same(hpcsim.load(output)[0], first)
        assert_same(solve(**keys(RESTING), peclet=[0.5, 1], output=output)[0], first)
        with pytest.raises(InputError, match="coefficients"):
            solve(**keys(other), peclet=[0.5, 1], output=output)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"resistance": [14, 0, 6]}, "not positive"),
        ({"shear_stresslet": [4, -1, 5]}, "not positive"),
        ({"normal_stresslet": [1, 1, -0.5]}, "dissipation"),
        ({"normal_stresslet": [-1, -1, -1]}, "dissipation"),
        ({"depolarisation": [0.5, 0.5, 0.5]}, "add up to 1"),
        ({"bretherton": [0.5, 0.5]}, "list of three"),
        ({"bretherton": [0, math.nan, 0]}, "bretherton"),
        ({"resistance": None}, "missing"),
    ],
)
def test_coefficients_that_no_body_has_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        Particle(coefficients=TRIAXIAL | changes)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"particle": {"coefficients": TRIAXIAL, "lambda": 3}, "peclet": 1}, "cannot be mixed"),
        ({"particle": {"lambda": 3, "volume": "1 um^3"}, "peclet": 1}, "goes with coefficients"),
        ({"particle": {"coefficients": TRIAXIAL}, "shear_rate": "1 1/s", **WATER}, "volume"),
        ({"particle": {"coefficients": TRIAXIAL}, "peclet": 1, **OPTICS}, "depolarisation"),
        ({"mixture": [{"coefficients": TRIAXIAL, "share": 1}], "peclet": 1}, "volume"),
    ],
)
def test_keys_that_do_not_go_with_coefficients_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        solve(**keys)


def test_a_particle_gives_back_its_coefficients_and_can_be_replaced():
    own = Particle(coefficients=TRIAXIAL)
    assert own.coefficients == TRIAXIAL
    assert eval(repr(own)) == own != Particle(coefficients=RESTING)
    assert replace(own, volume="1 um^3").coefficients == TRIAXIAL
    assert replace(Particle(10, 2), lam=5) == Particle(5, 2)
    assert Particle([2, 3]).coefficients is None


def test_a_negative_normal_stresslet_is_taken_while_every_strain_dissipates():
    coefficients = TRIAXIAL | {"normal_stresslet": [1, 1, -0.4]}
    assert Particle(coefficients=coefficients).coefficients == coefficients


@validation
def test_a_mixture_extended_on_two_ranks_has_the_bits_of_one_run(tmp_path):
    body = {"coefficients": RESTING, "volume": "2e4 nm^3", "share": 0.6}
    mixture = [body, {"length": "50 nm", "diameter": "10 nm", "share": 0.4}]
    card = tmp_path / "card.yaml"
    card.write_text(
        json.dumps({"mixture": mixture, "peclet": 1, "duration": 50, "realizations": 16})
    )
    HERE.run(card, "--output", tmp_path / "a.h5")
    HERE.run(card, "--output", tmp_path / "b.h5", "--set", "realizations=8")
    HERE.run(card, "--output", tmp_path / "b.h5", ranks=2)
    assert numbers_in(tmp_path / "a.h5") == numbers_in(tmp_path / "b.h5")


@validation
@pytest.mark.parametrize("coefficients", [RESTING, Particle(4).coefficients])
def test_a_fit_finds_the_volume(coefficients):
    rates = [1e4, 3e4, 1e5]
    true = Particle(coefficients=coefficients, volume="4e4 nm^3")
    orders = solve(true, shear_rate=[f"{rate} 1/s" for rate in rates], **WATER)["order_parameter"]
    data = {"shear_rate": np.array(rates), "order_parameter": orders, "error": 1e-3}
    start = replace(true, volume="2e4 nm^3")
    found = hpcsim.fit(start, data, vary="particle.volume", starts=1, **WATER)
    assert found.parameters["particle.volume"].value / 4e-23 == pytest.approx(1, rel=1e-3)


def test_the_noise_free_tools_take_a_body_that_tumbles():
    particle = Particle(10, 5)
    own = Particle(coefficients=particle.coefficients)
    found, expected = map(noise_free.periodic_orbits, (own, particle))
    assert found.multipliers == pytest.approx(expected.multipliers)
    found, expected = (noise_free.sections(each, crossings=2) for each in (own, particle))
    assert found.eta == pytest.approx(expected.eta)
    along_n2 = Particle(coefficients=renamed(Particle(10).coefficients, (1, 2, 0)))
    assert noise_free.weak_noise_limit(along_n2).eta == pytest.approx(3.4709, abs=1e-4)
    with pytest.raises(InputError, match="axis of symmetry"):
        noise_free.weak_noise_limit(own)
    for tool in noise_free.sections, noise_free.periodic_orbits, noise_free.weak_noise_limit:
        with pytest.raises(InputError, match="tumbles"):
            tool(Particle(coefficients=RESTING))
