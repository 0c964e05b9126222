"""Fits recover known particles, and say so when they cannot."""

import dataclasses
import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest

import hpcsim
from hpcsim.card import Document
from hpcsim.fitting.lattice import FINE
from hpcsim.fitting.problem import problem_of
from tools.accuracy import fit_coverage

LENGTH = "particle.length"
OPTICS = {"optics": {"particle_index": 1.57, "solvent_index": 1.33}, "volume_fraction": 1e-5}
FREQUENCIES = np.geomspace(3, 300, 8)


def assert_recovers(found, value, key=LENGTH, within=0.02):
    parameter = found.parameters[key]
    assert abs(parameter.value - value) < 3.5 * parameter.error < 3.5 * within * value
    assert not parameter.flag


def spectrum(rods, noise=0.02, seed=0, **keys):
    measured = rods.storage(FREQUENCIES) * (1 + noise * rods.noise(8, seed))
    return {"angular_frequency": FREQUENCIES, "storage_modulus": measured, "scale": "free"} | keys


def test_a_down_sweep_gives_what_the_up_sweep_gives(rods):
    data = rods.alignment()
    up = rods.fit(data)
    assert_recovers(up, rods.length)
    assert not up.warnings
    assert any("cylinders" in note for note in up.notes)
    down = rods.fit({key: np.flip(value) for key, value in data.items()})
    assert down.parameters[LENGTH].value == pytest.approx(up.parameters[LENGTH].value, rel=1e-6)
    np.testing.assert_allclose(down.data[0].fitted, up.data[0].fitted[::-1], rtol=1e-5)
    # The fitted card is the solver's own curve, though the search only interpolated it.
    again = hpcsim.solve(**up.card).array("order_parameter")
    np.testing.assert_allclose(again, up.data[0].fitted, atol=2e-5)


def test_stress_with_rest_repeats_and_a_reversed_rate(rods):
    stress = rods.curve("suspension_viscosity") * rods.rates
    data = {
        "shear_rate": [0, *rods.rates, rods.rates[2], -rods.rates[4]],
        "shear_stress": [1e-4, *stress, stress[2], -stress[4]],
    }
    found = rods.fit(data, volume_fraction=1e-5)
    assert found.parameters[LENGTH].value == pytest.approx(rods.length, rel=1e-3)
    assert found.data[0].x.tolist() == data["shear_rate"][1:]
    assert not found.warnings
    assert any("skipped 1 row" in note for note in found.notes)
    assert any("solvent bears most" in note for note in found.notes)


def test_stress_without_errors_gives_what_the_viscosity_gives(rods):
    """Stress spans decades whatever the particles do, which says nothing of its noise."""
    rates = np.geomspace(0.1, 3000, 16)
    particle = hpcsim.Particle(length="350 nm", diameter="7 nm")
    exact = hpcsim.solve(
        particle, shear_rate=[f"{rate} 1/s" for rate in rates], volume_fraction=3e-4, **rods.lab
    )
    measured = exact.array("suspension_viscosity") * (1 + 1e-3 * rods.noise(16))
    by_viscosity, by_stress = (
        rods.fit(
            {"shear_rate": rates} | data,
            [LENGTH, "volume_fraction"],
            "900 nm",
            volume_fraction=1e-4,
        )
        for data in ({"viscosity": measured}, {"shear_stress": measured * rates})
    )
    assert_recovers(by_stress, rods.length, within=0.05)
    assert by_stress.parameters[LENGTH].value == pytest.approx(
        by_viscosity.parameters[LENGTH].value, rel=1e-3
    )


def test_a_decay_and_a_spectrum_jointly_give_perrins_length(rods):
    times = np.geomspace(1e-3, 0.2, 10)
    decay = {
        "time": times + 5,
        "birefringence": 3 * np.exp(-6 * rods.diffusivity * times) + 0.02 * rods.noise(10),
        "time_shift": "-5 s",
        "scale": "free",
        "shear_rate": "10 1/s",
        "initial": "steady",
        "protocol": {"steps": [{"duration": "0.25 s", "rate": 0}]},
    }
    # Twice the viscosity halves every frequency.
    slower = spectrum(rods, error="2%", viscosity="100 mPa s")
    slower["frequency"] = slower.pop("angular_frequency") / 2 / math.tau
    found = rods.fit([decay, slower], **OPTICS)
    assert_recovers(found, rods.length)
    assert 0.3 < found.reduced_chi_squared < 2.5
    assert all(0 < each.scale_error < 0.1 * each.scale for each in found.data)


@pytest.mark.validation
def test_errors_and_intervals_match_the_scatter_of_repeated_fits(rods):
    misses = []
    for seed in range(12):
        length = rods.fit(spectrum(rods, seed=seed, error="2%"), length="350 nm", **OPTICS)
        (parameter,) = length.parameters.values()
        misses.append((parameter.value - rods.length) / parameter.error)
        assert np.ptp(parameter.interval) == pytest.approx(2 * 1.96 * parameter.error, rel=0.05)
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.6


@pytest.mark.validation
@pytest.mark.parametrize("start", ["25 nm", "6 um"])
def test_a_start_far_off(rods, start):
    assert_recovers(
        rods.fit(spectrum(rods, error="2%"), length=start, starts=3, **OPTICS), rods.length
    )


@pytest.mark.parametrize(
    "vary",
    [
        ["particle.diameter"],
        pytest.param([LENGTH, "particle.diameter"], marks=pytest.mark.validation),
    ],
)
def test_the_diameter_from_alignment_alone_is_flagged(rods, vary):
    found = rods.fit(rods.alignment(), vary, "350 nm")
    assert all(each.flag == "not determined" for each in found.parameters.values())
    assert any("cannot determine particle.diameter" in warning for warning in found.warnings)
    assert "±" not in str(found)


@pytest.mark.validation
def test_keys_that_act_alike_or_not_at_all_are_flagged_however_exact_the_data(rods):
    data = spectrum(rods, noise=0, error="0.05%")
    found = rods.fit(data, ["viscosity", "temperature"], "350 nm", **OPTICS)
    assert [each.flag for each in found.parameters.values()] == ["not determined"] * 2
    assert "temperature can make up for it" in found.warnings[0]
    found = rods.fit(data, [LENGTH, "volume_fraction"], **OPTICS)
    assert [each.flag for each in found.parameters.values()] == ["", "not determined"]
    assert found.parameters["volume_fraction"].value == pytest.approx(1e-5, rel=0.1)


def test_data_short_of_the_relaxation_give_only_a_limit(rods):
    slow = FREQUENCIES / 3000
    measured = rods.storage(slow) * (1 + 0.02 * rods.noise(8))
    data = {"angular_frequency": slow, "storage_modulus": measured, "error": "2%", "scale": "free"}
    found = rods.fit(data, **OPTICS)
    assert found.parameters[LENGTH].flag == "not determined"
    assert "only an upper limit" in found.warnings[0]


def test_two_minima_that_fit_alike_are_told(rods):
    """G′/ω takes each value on both sides of its peak, so one frequency fits two viscosities."""
    particle = hpcsim.Particle(length="350 nm", diameter="7 nm")
    keys = rods.lab | {"volume_fraction": 1e-5}
    cycle = {"angular_frequency": "10 rad/s", "protocol": {"oscillation": {"strain": "linear"}}}
    value = hpcsim.solve(particle, **keys, **cycle).array("eta_double_prime")[0]
    data = {"angular_frequency": [10] * 3, "eta_double_prime": [value] * 3, "error": "1%"}
    found = rods.fit(data, "viscosity", "350 nm", starts=4, volume_fraction=1e-5)
    assert "another minimum" in found.warnings[0]


def test_a_rod_that_has_become_a_disk_is_told(rods):
    """No rod of this diameter relaxes as quickly as these data do."""
    data = spectrum(rods, error="2%")
    particle = hpcsim.Particle(length="200 nm", diameter="165 nm")
    found = hpcsim.fit(particle, data, LENGTH, starts=1, **rods.lab)
    assert found.parameters[LENGTH].value < 165e-9
    assert "sizes crossed" in found.warning_kinds


def test_disks_that_become_the_larger_share_of_a_mixture_have_not_crossed(rods):
    def mixture(share):
        disks = {"diameter": "80 nm", "thickness": "2 nm", "share": 0.5}
        return {"mixture": [ROD | {"share": share}, disks], "volume_fraction": 1e-5} | rods.lab

    cycle = {"protocol": {"oscillation": {"strain": "linear"}}}
    exact = hpcsim.solve(angular_frequency=["300 rad/s", "3000 rad/s"], **mixture(0.3), **cycle)
    data = {"angular_frequency": [300, 3000], "storage_modulus": exact.array("storage_modulus")}
    found = hpcsim.fit(None, data | {"error": 1e-5}, "mixture.0.share", starts=1, **mixture(0.6))
    assert_recovers(found, 0.3 / 0.8, "mixture.0.share")
    assert not found.warnings


def test_the_fields_of_a_fit_keep_their_order(rods):
    assert [each.name for each in dataclasses.fields(rods.fit(spectrum(rods)))][:8] == [
        *("parameters", "correlations", "reduced_chi_squared", "degrees_of_freedom"),
        *("warnings", "notes", "data", "complete"),
    ]


def test_a_search_that_runs_out_of_steps_is_told(rods, monkeypatch):
    monkeypatch.setattr("hpcsim.fitting.objective._MOST_STEPS", 1)
    assert "not converged" in rods.fit(spectrum(rods, error="2%")).warning_kinds


def test_a_bound_is_told(rods):
    found = rods.fit(spectrum(rods, 0.1, error="10%"), {LENGTH: {"max": "335 nm"}}, **OPTICS)
    assert found.parameters[LENGTH].flag == found.warning_kinds[0] == "at a bound"
    assert found.parameters[LENGTH].value == pytest.approx(335e-9, rel=2e-3)


@pytest.mark.parametrize(("error", "stride"), [(None, 2), ("1%", 1)])
def test_a_yield_stress_is_flagged(rods, error, stride):
    viscosity = (0.5 / rods.rates + 0.06) * (1 + 0.01 * rods.noise(8))
    data = {"shear_rate": rods.rates[::stride], "viscosity": viscosity[::stride], "error": error}
    found = rods.fit(data, volume_fraction=1e-3)
    assert found.parameters[LENGTH].flag == "model does not fit"
    assert "does not describe the data" in found.warnings[0]
    assert "yield stress" in found.warnings[0]
    assert any("not dilute" in warning for warning in found.warnings)


def test_errors_that_are_too_small_are_not_believed(rods):
    honest, hopeful = (rods.fit(spectrum(rods, error=error), **OPTICS) for error in ("2%", "0.45%"))
    assert not honest.warnings
    assert hopeful.warning_kinds[0] == "errors too small"
    assert "scatter" in hopeful.warnings[0]
    by_scatter = honest.parameters[LENGTH].error * math.sqrt(honest.reduced_chi_squared)
    assert hopeful.parameters[LENGTH].error == pytest.approx(by_scatter, rel=0.01)


ROD = {"length": "350 nm", "diameter": "7 nm"}
SQUARE_PLATE = {"shape": "cuboid", "length": "100 nm", "width": "100 nm", "thickness": "5 nm"}
SLOW_CARDS = [
    {"particle": {"diameter": "150 nm", "thickness": "1 nm"}},
    {"particle": {"length": {"schulz": {"mean": "100 nm", "std": "40 nm"}}, "diameter": "60 nm"}},
    {"particle": {"shape": "cylinder", "diameter": "100 nm", "thickness": "100 nm"}},
    # This disk turns as a prolate body.
    {"particle": {"shape": "cylinder", "diameter": "105 nm", "thickness": "100 nm"}},
    {"particle": ROD | {"shape": "spherocylinder"}, "diffusivity_factor": 0.3},
    {"mixture": [ROD | {"shape": "cylinder", "share": 0.5}, SQUARE_PLATE | {"share": 0.5}]},
]


@pytest.mark.parametrize(
    "card",
    [
        {"particle": ROD},
        {"particle": ROD | {"shape": "cylinder"}},
        *(pytest.param(card, marks=pytest.mark.validation) for card in SLOW_CARDS),
    ],
)
def test_the_lattice_has_the_solvers_values_and_derivatives(rods, card):
    fields = ("eta_total", "order_parameter", "birefringence", "extinction_angle")
    table = {"shear_rate": [3.0, 30, 300]} | dict.fromkeys(fields, (1.0, 1, 1))
    item = {"table": table, "columns": {name: name for name in table}, "error": "1%"}
    fit = {"vary": "mixture.0.diameter" if "mixture" in card else "particle.diameter", "data": item}
    problem = problem_of(Document.from_mapping(card | {"fit": fit} | rods.lab | OPTICS))
    solved, interpolated = (
        np.array([model.predict(np.array([x]), problem.data[0]).values for x in (0, 0.1)])
        for model in (problem.model, problem.model.on(FINE))
    )
    assert problem.model.on(FINE).predict(np.zeros(1), problem.data[0]).is_interpolated
    np.testing.assert_allclose(interpolated, solved, rtol=4e-3)
    derivatives = [np.log(abs(values[1] / values[0])) / 0.1 for values in (interpolated, solved)]
    np.testing.assert_allclose(*derivatives, atol=0.02)


@pytest.mark.validation
def test_a_log_normal_is_recovered_from_starts_three_times_off():
    misses, inside, warned = fit_coverage.study(8)
    assert abs(misses).max() < 4
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.6
    assert inside.mean() >= 0.75
    assert not warned


@pytest.mark.validation
def test_kappa_of_a_triaxial_particle_stays_below_lambda():
    rates = np.array([0.03, 0.1, 0.3, 1])
    truth = hpcsim.solve(hpcsim.Particle(4, 3.5), rates)
    data = {"peclet": rates, "eta_total": truth.array("eta_total"), "error": "0.1%"}
    found = hpcsim.fit(hpcsim.Particle(4, 3), data, "particle.kappa")
    assert found.parameters["particle.kappa"].value == pytest.approx(3.5, rel=1e-3)


def test_a_slow_machine_does_not_cut_the_rough_search_short(monkeypatch):
    data = {"table": {"shear_rate": [10, 100], "order_parameter": [0.1, 0.4]}, "error": 0.01}
    data["units"] = {"shear_rate": "1/s"}
    card = {
        "particle": {"length": "350 nm", "diameter": "7 nm"},
        "viscosity": "50 mPa s",
        "temperature": "295 K",
        "solver": {"max_time": 1e6},
        "fit": {"vary": [LENGTH], "data": data},
    }
    problem = problem_of(Document.from_mapping(card))
    model = dataclasses.replace(problem.rough_model, lattice=None)
    quick = model.predict(np.zeros(1), problem.data[0])
    # A minute passes between any two looks at the clock.
    clock = SimpleNamespace(monotonic=itertools.count(step=60).__next__)
    monkeypatch.setattr("hpcsim.spectral.refinement.time", clock)
    slow = model.predict(np.zeros(1), problem.data[0])
    assert not slow.warnings
    np.testing.assert_array_equal(slow.values, quick.values)
