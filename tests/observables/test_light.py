"""Retardance, polarisers and the complex modulus, against Jones matrices and their definitions."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import hpcsim
from hpcsim.model.study import Optics
from hpcsim.observables import light

RODS = {"shape": "cylinder", "length": "300 nm", "diameter": "10 nm"}
FLUID = {"viscosity": "20 mPa s", "temperature": "295 K", "volume_fraction": 0.002}
LIGHT = {"solvent_index": 1.33, "wavelength": "633 nm", "path_length": "10 mm"}


def optics(polariser="45 deg", **keys):
    return LIGHT | {"particle_index": 1.57, "polariser": polariser} | keys


def retarder(phase, degrees):
    axis = np.array([math.cos(math.radians(degrees)), math.sin(math.radians(degrees))])
    return expm(1j * phase * (np.outer(axis, axis) - np.eye(2) / 2))


def passed(jones, polariser):
    if polariser == "circular":
        first, second = np.array([[1, 1j], [1, -1j]]) / math.sqrt(2)
    else:
        angle = math.radians(float(polariser.split()[0]))
        first, second = np.array([[1, 0], [0, 1]]) @ [
            [math.cos(angle), math.sin(angle)],
            [-math.sin(angle), math.cos(angle)],
        ]
    return abs(second.conj() @ jones @ first) ** 2


@pytest.mark.parametrize("polariser", ["0 deg", "45 deg", "-20 deg", "circular"])
def test_the_transmission_is_that_of_a_jones_matrix(polariser):
    rates = ["-300 1/s", "0 1/s", "30 1/s", "2000 1/s"]
    result = hpcsim.solve(RODS, shear_rate=rates, optics=optics(polariser), **FLUID)
    for case in result:
        assert case["retardance"] == pytest.approx(0.01 * case["birefringence"], rel=1e-12)
        phase = math.tau * case["retardance"] / 633e-9
        expected = passed(retarder(phase, np.nan_to_num(case["extinction_angle"])), polariser)
        assert case["transmission"] == pytest.approx(expected, abs=1e-12)
        assert 0 <= case["transmission_err"] < 1e-3
    assert phase > math.pi  # beyond the first maximum


def test_each_kind_in_a_mixture_has_its_own_index():
    def birefringence(particle=None, **keys):
        return hpcsim.solve(particle, shear_rate="300 1/s", **keys, **FLUID)[0]

    apart = [birefringence(RODS, optics=optics(particle_index=n)) for n in (1.57, 2.0)]
    kinds = [RODS | {"share": 0.7}, RODS | {"share": 0.3, "particle_index": 2.0}]
    both = birefringence(mixture=kinds, optics=optics())
    expected = [each["birefringence"] for each in apart]
    assert both["birefringence"] == pytest.approx(np.dot([0.7, 0.3], expected), rel=1e-4)
    assert [each["birefringence"] for each in both.components] == pytest.approx(expected, rel=1e-4)
    alone = birefringence(mixture=kinds[1:], optics=LIGHT)
    assert alone["birefringence"] == pytest.approx(expected[1], rel=1e-4)
    with pytest.raises(hpcsim.InputError, match=r"particle_index.*or to mixture\.0"):
        birefringence(mixture=kinds, optics=LIGHT)


def test_the_error_of_a_transmission_matches_its_scatter():
    setting, random = Optics(None, 1.33, 1.0, 1.0, 30.0), np.random.default_rng(1)
    for retardance in (0.3 + 0.1j, 0.0j):
        noise = 0.003 * (random.standard_normal((4000, 2)) @ [1, 1j])
        true = light.transmission(setting, np.array(retardance))
        misses = light.transmission(setting, retardance + noise) - true
        error = light.transmission_error(setting, np.array(retardance), noise / 4000**0.5, None)
        assert 0.55 < error / np.sqrt(np.mean(misses**2)) < 1.1


def test_only_thick_layers_with_turning_axes_are_too_much_for_a_mean():
    setting, turning = Optics(None, 1.33, 500e-9), np.array([0.0, 20.0, 40.0])
    thick = np.full(3, 80e-9)
    product = np.linalg.multi_dot([retarder(math.tau * 80 / 500, each) for each in turning[::-1]])
    total = (thick * np.exp(2j * np.radians(turning))).sum()
    mean = retarder(math.tau * abs(total) / 500e-9, np.angle(total, deg=True) / 2)
    expected = np.linalg.norm(product - mean, 2)
    assert light.jones_mismatch(setting, thick, turning) == pytest.approx(expected)
    assert "3 rad at 500 nm" in str(*light.too_retarding(setting, thick, turning))
    assert not light.too_retarding(setting, thick / 100, turning)
    assert not light.too_retarding(setting, 10 * thick, np.array([10.0, 10.0, -80.0]))
    assert not light.too_retarding(setting, 0 * thick, np.full(3, math.nan))


def test_the_complex_modulus_follows_from_the_two_moduli():
    protocol = {"oscillation": {"strain": "linear"}}
    for case in hpcsim.solve(RODS, protocol=protocol, frequency=["1 Hz", "50 Hz"], **FLUID):
        modulus = complex(case["storage_modulus"], case["loss_modulus"])
        assert case["complex_modulus"] == pytest.approx(abs(modulus))
        assert case["complex_viscosity"] == pytest.approx(abs(modulus) / case["angular_frequency"])
        assert case["phase_angle"] == pytest.approx(np.angle(modulus, deg=True))
        assert 80 < case["phase_angle"] < 90


@pytest.mark.validation
@pytest.mark.parametrize("method", ["solver", "walkers"])
def test_a_run_goes_on_with_other_materials(method, tmp_path):
    def run(index, contrast, **keys):
        own = {"length": "100 nm", "particle_index": index, "contrast": contrast}
        kinds = [RODS | {"share": 0.5}, RODS | {"share": 0.5} | own]
        keys |= {"scattering": {"q": "0.05 1/nm", "contrast": "1e14 1/m^2"}, "optics": optics()}
        keys |= {"method": method, "realizations": 16, "duration": 20, "burn_in": 5}
        (case,) = hpcsim.simulate(mixture=kinds, shear_rate="300 1/s", **keys, **FLUID)
        return seen(case)

    def seen(case):
        return case["birefringence"], case.scattering["suspension_intensity"][0, 0]

    path = tmp_path / "mixture.h5"
    first, expected = run(1.6, "2e14 1/m^2", output=path), run(2.0, "3e14 1/m^2")
    assert (np.array(expected) > 1.1 * np.array(first)).all()
    assert run(2.0, "3e14 1/m^2", output=path) == expected
    assert seen(hpcsim.load(path)[0]) == expected
    with pytest.raises(hpcsim.InputError, match="mixture: the kinds that are alike"):
        run(None, None, output=path)


def test_the_transmission_of_an_oscillation_is_the_mean_over_its_cycle():
    # The mean alignment is along the polariser, and would pass no light at all.
    keys = {"frequency": "20 Hz", "optics": optics("0 deg", path_length="1 mm")} | FLUID
    (case,) = hpcsim.solve(RODS, protocol={"oscillation": {"strain": 1}}, **keys)
    phases = math.tau * case.transient["retardance"][1:] / 633e-9
    layers = map(retarder, phases, case.transient["extinction_angle"][1:])
    expected = np.mean([passed(each, "0 deg") for each in layers])
    assert case["transmission"] == pytest.approx(expected, rel=1e-6)
    assert 1e3 * case["transmission_err"] < 1e-3 < expected
    (linear,) = hpcsim.solve(RODS, protocol={"oscillation": {"strain": "linear"}}, **keys)
    assert linear["transmission"] == 0
