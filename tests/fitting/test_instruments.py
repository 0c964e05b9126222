"""Fits to what instruments record, mostly with data that the package has not made."""

import math
from pathlib import Path

import numpy as np
import plain_rods
import pytest

import hpcsim
from hpcsim.card import Document
from hpcsim.fitting.problem import problem_of

POLARISERS = Path(__file__).parents[1] / "reference/polarisers.csv"
FLUID = {"viscosity": "20 mPa s", "temperature": "295 K", "starts": 1, "sensitivity": False}
INDICES = {"particle_index": 1.57, "solvent_index": 1.33}
RATES = np.geomspace(10, 1000, 12)
D = plain_rods.diffusivity(300e-9, 10e-9, 0.02, 295)


def noisy(values, error, seed=0):
    return values + error * np.random.default_rng(seed).normal(size=len(values))


def fit(data, length="220 nm", diameter="10 nm", shape="ellipsoid", **keys):
    particle = {"shape": shape, "length": length, "diameter": diameter}
    return hpcsim.fit(particle, data, "particle.length", **FLUID | keys)


def assert_recovered(found, length, precision):
    (parameter,) = found.parameters.values()
    assert parameter.value == pytest.approx(length, abs=3 * parameter.error)
    assert parameter.error < precision * length
    assert not set(found.warning_kinds) - {"not dilute"}


@pytest.mark.parametrize("light", [{}, {"wavelength": "633 nm", "path_length": "10 mm"}])
def test_weak_light_between_polarisers(light):
    optics = INDICES | light | {"polariser": "45 deg"}
    data = {"file": POLARISERS, "scale": "free", "error": "0.5%"}
    assert_recovered(fit(data, diameter="7 nm", shape="cylinder", optics=optics), 300e-9, 0.001)


def test_the_square_of_a_turning_birefringence_is_warned_of():
    data = {"file": POLARISERS, "scale": "free", "power": 2, "columns": {"anisotropy": "Intensity"}}
    assert "power for polarisers" in fit(data).warning_kinds


def test_a_decay_from_a_large_retardance():
    diffusivity = plain_rods.diffusivity(880e-9, 8e-9, 0.02, 295)
    (xx, xy, _), (_, yy, _), _ = plain_rods.second_moment(110, 30 / diffusivity)
    start = plain_rods.saturated_birefringence(110, 1.57, 1.33, 1e-3) * math.hypot(xx - yy, 2 * xy)
    depth = 1.5 * 633e-9 / (math.tau * start)
    times = np.linspace(0, 0.4 / diffusivity, 40)
    light = math.sin(math.atan2(2 * xy, xx - yy) - math.pi / 2) ** 2
    light *= np.sin(1.5 / 2 * np.exp(-6 * diffusivity * times)) ** 2
    keys = {
        "shear_rate": "30 1/s",
        "initial": "steady",
        "protocol": {"steps": [{"duration": "1 s", "rate": 0}]},
        "volume_fraction": 1e-3,
        "optics": INDICES
        | {"wavelength": "633 nm", "path_length": f"{depth} m", "polariser": "45 deg"},
    }
    for scale in (1, "free"):
        data = {"time_seconds": times, "transmission": noisy(light, 0.001), "error": 0.001}
        assert_recovered(fit(data | {"scale": scale}, "700 nm", "8 nm", **keys), 880e-9, 0.002)


def test_a_slit_at_the_rate_of_its_wall():
    means = np.array([plain_rods.across_a_slit(30, rate / D) for rate in RATES])
    measured = noisy(means[:, 0, 0] - means[:, 2, 2], 0.002)
    data = {"shear_rate": np.r_[0, RATES], "anisotropy": np.r_[0, measured], "error": 0.002}
    assert_recovered(fit(data, cell="slit"), 300e-9, 0.003)
    assert_recovered(fit(data | {"cell": "slit", "scale": "free"}), 300e-9, 0.01)


@pytest.mark.parametrize("offset", [0, "free"])
def test_angles_of_the_opposite_sign_get_a_hint(offset):
    moments = np.array([plain_rods.second_moment(30, rate / D) for rate in RATES])
    angles = np.degrees(np.arctan2(2 * moments[:, 0, 1], moments[:, 0, 0] - moments[:, 1, 1])) / 2
    data = {"shear_rate": RATES, "error": 0.3, "offset": offset}
    mirrored = fit(data | {"alignment_angle": noisy(-angles, 0.3)})
    assert "opposite sign" in " ".join(mirrored.warnings)
    bent = fit(data | {"alignment_angle": angles + 2 * np.sin(np.log(RATES) * 2)})
    assert "model does not fit" in bent.warning_kinds
    assert "opposite sign" not in " ".join(bent.warnings)


def test_complex_moduli_are_found_by_their_headers_unless_the_two_moduli_are_there(tmp_path):
    particle = {"shape": "ellipsoid", "length": "300 nm", "diameter": "10 nm"}
    lab = {"viscosity": "20 mPa s", "temperature": "295 K", "volume_fraction": 5e-4}
    (rest,) = hpcsim.solve(particle, shear_rate="0 1/s", **lab)
    # One relaxation time, 1/6D, between the viscosities of slow and of fast oscillation.
    viscosity = 0.02 * (
        1 + 5e-4 * (rest["eta"] + rest["eta_brownian"] / (1 + 1j * RATES / (6 * D)))
    )
    modulus = 1j * RATES * viscosity
    columns = {
        "Complex viscosity [mPa s]": 1e3 * abs(viscosity),
        "Phase angle [rad]": np.angle(modulus),
        "Complex modulus [Pa]": abs(modulus),
        "Storage modulus [Pa]": modulus.real,
    }
    expected = {
        1: ["complex_viscosity"],
        3: ["complex_modulus", "phase_angle"],
        4: ["storage_modulus"],
    }
    for count, fields in expected.items():
        header = ",".join(["Angular frequency [rad/s]", *list(columns)[:count]])
        table = np.transpose([RATES, *list(columns.values())[:count]])
        np.savetxt(tmp_path / "sweep.csv", table, delimiter=",", header=header, comments="")
        found = fit({"file": tmp_path / "sweep.csv", "error": "0.01%"}, **lab)
        assert [series.field for series in found.data] == fields
        assert_recovered(found, 300e-9, 0.002)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "as in `particle_index: 1.57"),
        ({"optics": INDICES}, "as in `polariser: 45 deg`"),
        (
            {"optics": INDICES | {"polariser": 0, "wavelength": "633 nm"}, "volume_fraction": 1e-5},
            r"needs optics\.path_length\. If",
        ),
    ],
)
def test_a_transmission_names_the_keys_that_it_lacks(keys, message):
    with pytest.raises(hpcsim.InputError, match=message):
        fit({"file": POLARISERS, "scale": "free"}, **keys)


def test_a_transmission_that_does_not_fit_points_to_the_polariser():
    data = {"file": POLARISERS, "scale": "free", "error": "0.5%"}
    found = fit(data, optics=INDICES | {"polariser": "20 deg"})
    assert "Check optics.polariser" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("header", "field"),
    [
        ("|G*| [Pa]", "complex_modulus"),
        ("Complex modulus G* (Pa)", "complex_modulus"),
        ("|η*| [mPa·s]", "complex_viscosity"),
        ("δ [°]", "phase_angle"),
    ],
)
def test_the_symbols_of_a_rheometer_are_understood(header, field):
    data = {"table": {"ω [rad/s]": RATES, header: RATES / 20}}
    card = {"particle": {"length": "300 nm", "diameter": "10 nm"}, "volume_fraction": 1e-4}
    card |= {"viscosity": "20 mPa s", "temperature": "295 K"}
    card["fit"] = {"vary": "particle.length", "data": [data]}
    (found,) = problem_of(Document.from_mapping(card)).data
    assert [series.field for series in found.series] == [field]
