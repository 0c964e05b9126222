"""The mean along a beam, and the slit, against a separate solver and a direct sum over layers."""

import json
from pathlib import Path

import numpy as np
import plain_rods
import pytest

import hpcsim
from hpcsim.model.beam import along_beam, by_layer
from hpcsim.model.study import Case, Layer, Study
from hpcsim.observables.results import case_result
from hpcsim.observables.text import cell
from hpcsim.spectral.method import answer

CARDS = json.loads((Path(__file__).parents[1] / "reference/slit_cards.json").read_text())
ROD = {"lambda": 10}
LAB = {"viscosity": "5 mPa s", "temperature": "295 K", "volume_fraction": 1e-4}
LAB |= {"optics": {"particle_index": 1.57, "solvent_index": 1.33}}
MIXTURE = [
    {"length": "300 nm", "diameter": "30 nm", "share": 0.4},
    {"length": "120 nm", "diameter": "30 nm", "share": 0.6},
]
STRESSES = ("eta_total", "eta", "eta_zero_shear", "n1", "n2", "stress")


@pytest.mark.parametrize("entry", CARDS)
def test_reference_cards(entry):
    (case,) = hpcsim.solve(**entry["card"])
    assert case["anisotropy"] == pytest.approx(entry["expect"]["anisotropy"], abs=1e-5)
    assert case["converged"] and not case["warnings"]


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_the_alignment_is_the_mean_from_wall_to_wall_within_its_error(tolerance):
    keys = {"shear_over_diffusion": [0, 0.1, 4, 30], "solver": {"tolerance": tolerance}}
    for case in hpcsim.solve(ROD, cell="slit", **keys):
        expected = plain_rods.across_a_slit(10, case["shear_over_diffusion"])
        assert (abs(case["n3n3"] - expected) <= case["n3n3_err"] + 1e-8).all()
        assert case["n3n3_err"].max() < tolerance
        assert case["anisotropy"] == pytest.approx(expected[0, 0] - expected[2, 2], abs=tolerance)
        assert case["order_parameter"] == pytest.approx(case["order_parameter_x"], abs=1e-12)
        assert (case["view"], case["cell"]) == ("y", "slit")


@pytest.mark.parametrize("rate", [-2000, 2000])
def test_a_sample_has_the_stresses_of_the_wall_and_the_optics_of_the_gap(rate):
    (slit,) = hpcsim.solve(mixture=MIXTURE, shear_rate=f"{rate} 1/s", cell="slit", **LAB)
    places, weights = np.polynomial.legendre.leggauss(12)
    rates = [f"{rate * place} 1/s" for place in (1, *(1 + places) / 2)]
    layers = hpcsim.solve(mixture=MIXTURE, shear_rate=rates, view="gradient", **LAB)
    *inner, wall = sorted(layers, key=lambda case: abs(case["shear_rate"]))
    for name in (*STRESSES, "suspension_viscosity", "suspension_stress"):
        assert slit[name] == pytest.approx(wall[name], rel=1e-5, abs=1e-9), name
    mean = np.average([case["birefringence"] for case in inner], weights=weights)
    assert slit["birefringence"] == pytest.approx(mean, rel=3e-5)
    assert slit["extinction_angle"] == 0


def test_a_stored_slit_has_the_same_errors_and_no_other_view(tmp_path):
    (case,) = hpcsim.solve(ROD, peclet=1, cell="slit", output=tmp_path / "slit.h5")
    (stored,) = hpcsim.load(tmp_path / "slit.h5", view="gradient")
    for name in ("anisotropy", "anisotropy_err", "eta_total", "eta_total_err"):
        assert stored[name] == case[name]
    with pytest.raises(hpcsim.InputError, match="through its gap"):
        hpcsim.load(tmp_path / "slit.h5", view="z")
    with pytest.raises(hpcsim.InputError, match="each layer of a slit"):
        stored.orientations()


def test_spheres_in_a_slit_are_not_aligned():
    (case,) = hpcsim.solve({"lambda": 1}, peclet=10, cell="slit")
    assert case["anisotropy"] < 1e-12 and case["eta_total"] == pytest.approx(2.5)
    assert not case["warnings"]


def test_a_beam_without_a_wall_averages_everything():
    cases = [Case(5, 1, peclet) for peclet in (0.3, 2.0)]
    study = Study(tuple(cases), method="solver")
    apart = [answer(study, case) for case in cases]
    parts = along_beam(zip((Layer(0.25, 0.25), Layer(0.75, 0.75)), apart, strict=True))
    mean = case_result(study, cases[0], parts)
    first, second = (case_result(study, *each) for each in zip(cases, apart, strict=True))
    for name in ("stress", "n3n3"):
        assert mean[name] == pytest.approx(0.25 * first[name] + 0.75 * second[name])
    assert [own for _, own in by_layer(parts)] == apart


@pytest.mark.validation
def test_the_walkers_agree_and_a_slit_is_stored_and_resumed(tmp_path):
    keys = {"shear_over_diffusion": 20, "cell": "slit", "realizations": 64}
    (exact,) = hpcsim.solve(ROD, **keys)
    (whole,) = hpcsim.simulate(ROD, **keys, duration=400, burn_in=40)
    for name in ("anisotropy", "eta_total", "n1"):
        assert whole[name] == pytest.approx(exact[name], abs=4 * whole[f"{name}_err"])
        assert whole[f"{name}_err"] < 0.05 * exact[name]
    keys |= {"output": tmp_path / "walkers.h5", "burn_in": 40}
    hpcsim.simulate(ROD, **keys | {"realizations": 32}, duration=400)
    (resumed,) = hpcsim.simulate(ROD, **keys, duration=400)
    assert resumed["anisotropy"] == whole["anisotropy"]
    assert hpcsim.load(keys["output"])[0]["anisotropy"] == whole["anisotropy"]
    with pytest.raises(hpcsim.InputError, match="cell"):
        hpcsim.simulate(ROD, **keys | {"cell": "uniform", "view": "y"}, duration=400)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"view": "vorticity"}, "view: a slit is seen through its gap"),
        ({"flow": "planar"}, "flow: a slit has simple shear"),
        ({"startup": True}, "startup: each layer"),
        ({"protocol": {"steps": [{"duration": 1}]}}, "protocol: each layer"),
        ({"distribution": True}, "distribution: each layer"),
        ({"trajectories": 1}, "trajectories: a slit is a mean"),
        ({"peclet": "inf"}, "peclet: without noise"),
        ({"peclet": None, "interaction_coefficient": 0.01}, "all layers of a slit alike"),
    ],
)
def test_what_a_slit_cannot_mean_is_refused(keys, reason):
    with pytest.raises(hpcsim.InputError, match=reason):
        hpcsim.simulate(ROD, **{"peclet": 1, "cell": "slit"} | keys)


def test_an_angle_that_symmetry_makes_zero_is_printed_as_zero():
    for case in hpcsim.solve(ROD, peclet=[0.01, 1], cell="slit"):
        assert cell("alignment_angle", case["alignment_angle"], case["alignment_angle_err"]) == "0"
    assert cell("alignment_angle", 0.0, 0.25) == "0.00 ± 0.25"
