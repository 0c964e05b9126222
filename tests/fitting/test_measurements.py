"""Data with the flaws of an experiment: recovered once the flaw is stated, and else questioned."""

import json
import math

import numpy as np
import pytest
from launching import ROOT

import hpcsim
from hpcsim import cli
from tools.accuracy import fit_coverage
from tools.accuracy.fit_coverage import LAB, STOP, TIMES, TRUTH, decay

LENGTH = "particle.length"
MEAN, STD = (f"{LENGTH}.lognormal.{name}" for name in TRUTH)
NOISE = fit_coverage.NOISE * np.random.default_rng(1).normal(size=len(TIMES))
QUICK = {"sensitivity": False}
KT = 1.380649e-23 * 295
validation = pytest.mark.validation


def assert_recovers(found, kinds=(), **truths):
    assert found.warning_kinds == kinds
    for parameter, truth in zip(found.parameters.values(), truths.values(), strict=True):
        assert abs(parameter.value - truth) < 3 * parameter.error < 0.15 * truth


def assert_covered(found, alternative):
    """The fit misses the truth, but its shift leads there, and it says so."""
    mean = next(iter(found.parameters.values()))
    assert abs(mean.value - TRUTH["mean"]) > 3 * mean.error
    assert abs(mean.value + mean.shifts[alternative] - TRUTH["mean"]) < 2 * mean.error
    assert alternative in found.warning_kinds
    assert found.alternatives[alternative].chi_squared_change < -4


def one_length(rods, **keys):
    """Twelve times of a decay in arbitrary units."""
    times = np.linspace(0, 0.15, 12)
    measured = np.exp(-6 * rods.diffusivity * times) + 0.005 * rods.noise(12)
    return {"time": times, "anisotropy": measured, "error": 0.005, "scale": "free"} | STOP | keys


@validation
def test_a_baseline_is_warned_of_and_can_be_stated_or_freed():
    measured = decay(TIMES) + NOISE + 0.01
    assert_covered(fit_coverage.fit(measured), "offset")
    assert_recovers(fit_coverage.fit(measured, keys=QUICK, offset=0.01), **TRUTH)
    free = fit_coverage.fit(measured, keys=QUICK, offset="free")
    assert_recovers(free, **TRUTH)
    assert abs(free.data[0].offset - 0.01) < 3 * free.data[0].offset_error < 0.006


@validation
def test_the_wrong_family_is_warned_of_and_the_weighted_mean_hardly_depends_on_it():
    found = fit_coverage.fit(decay(TIMES) + NOISE, "schulz")
    assert_covered(found, "family")
    assert "offset" not in found.warning_kinds
    size = found.sizes[LENGTH]
    truth = TRUTH["mean"] * (1 + (TRUTH["std"] / TRUTH["mean"]) ** 2) ** size.power
    assert (size.family, size.by) == ("Schulz", "number")
    assert size.mean < 0.85 * TRUTH["mean"]
    assert size.weighted_mean.value == pytest.approx(truth, rel=0.02)


@validation
def test_the_wrong_family_is_warned_of_where_noise_hides_the_better_one():
    found = fit_coverage.fit(decay(TIMES) + 5 * NOISE, "schulz", error=5 * fit_coverage.NOISE)
    mean = next(iter(found.parameters.values()))
    assert TRUTH["mean"] - mean.value > 3 * mean.error
    assert abs(found.alternatives["family"].chi_squared_change) < 4
    assert found.warning_kinds == ("family",)


@validation
def test_an_intensity_is_the_square_and_a_family_that_fits_as_well_is_warned_of():
    found = fit_coverage.fit(decay(TIMES) ** 2 + 2 * NOISE, power=2, error=0.006)
    assert_recovers(found, ("family",), **TRUTH)
    assert "about as well as Schulz" in found.warnings[0]
    figure = found.plot()
    assert [axes.get_yscale() for axes in figure.axes].count("log") == 1
    (panel,) = (axes for axes in figure.axes if axes.get_xlabel() == "length (nm)")
    sizes, density = panel.lines[0].get_data()
    assert np.sum(sizes * density) / np.sum(density) == pytest.approx(180, rel=0.04)


@validation
def test_the_median_and_sigma_of_a_log_normal():
    variance = math.log1p((TRUTH["std"] / TRUTH["mean"]) ** 2)
    rods = hpcsim.Particle(
        length={"lognormal": {"median": "200 nm", "sigma": 0.3}}, diameter="7 nm"
    )
    data = {"time": TIMES, "anisotropy": decay(TIMES) + NOISE, "error": 0.003, "scale": "free"}
    keys = [f"{LENGTH}.lognormal.{name}" for name in ("median", "sigma")]
    found = hpcsim.fit(rods, data | STOP, keys, starts=1, **LAB)
    assert_recovers(found, median=TRUTH["mean"] / math.exp(variance / 2), sigma=variance**0.5)
    # The same Schulz distribution must be found, whichever two numbers describe it.
    other = fit_coverage.fit(decay(TIMES) + NOISE).alternatives["family"].chi_squared_change
    assert found.alternatives["family"].chi_squared_change == pytest.approx(other, abs=0.5)


@validation
def test_the_zero_of_an_angle_is_warned_of_and_can_be_stated():
    def rods(mean, std):
        return hpcsim.Particle(length={"lognormal": {"mean": mean, "std": std}}, diameter="7 nm")

    rates, keys = np.geomspace(2, 2000, 12), LAB | {"solver": {"tolerance": 1e-3}}
    keys["optics"] = {"particle_index": 1.57, "solvent_index": 1.33}
    exact = hpcsim.solve(rods("180 nm", "70 nm"), shear_rate=[f"{r} 1/s" for r in rates], **keys)
    angles = exact.array("extinction_angle") + 1 + 0.1 * np.random.default_rng(2).normal(size=12)
    data = {"shear_rate": rates, "extinction_angle": angles, "error": 0.1}
    unstated, stated = (
        hpcsim.fit(rods("200 nm", "60 nm"), data | own, [MEAN, STD], starts=1, **keys, **more)
        for own, more in (({}, {}), ({"offset": "1 deg"}, QUICK))
    )
    assert_recovers(stated, **TRUTH)
    assert "offset" in unstated.warning_kinds
    width = unstated.parameters[STD]
    assert (
        abs(width.value + width.shifts["offset"] - TRUTH["std"]) < abs(width.shifts["offset"]) / 2
    )


def test_a_free_zero_is_found_anywhere_in_half_a_turn(rods):
    angles = (rods.curve("alignment_angle") + 89.9 + 0.2 * rods.noise(8)) % 180
    data = {"shear_rate": rods.rates, "alignment_angle": angles, "error": 0.2, "offset": "free"}
    found = rods.fit(data, length="300 nm")
    assert_recovers(found, length=rods.length)
    assert found.data[0].offset % 180 == pytest.approx(89.9, abs=3 * found.data[0].offset_error)


def test_slowed_rods_give_their_length_or_their_factor(rods):
    slow = one_length(rods)
    slow["time"] *= 10
    assert_recovers(rods.fit(slow | {"diffusivity_factor": 0.1}), length=rods.length)
    assert_recovers(rods.fit(slow, "diffusivity_factor", "350 nm"), factor=0.1)
    own = rods.fit(slow | {"diffusivity_factor": 1}, "fit.data.0.diffusivity_factor", "350 nm")
    assert_recovers(own, factor=0.1)
    assert "a run of the fitted card does not use it" in own.notes[0]


@pytest.mark.parametrize("key", ["diffusivity_factor", "rotational_diffusivity"])
def test_slowed_rods_keep_their_plateau_and_so_their_volume_fraction(rods, key):
    frequencies = np.geomspace(0.3, 300, 8)
    plateau = 0.6 * 1e-5 / (math.pi / 6 * 350e-9 * 7e-9**2) * KT
    storage = plateau * rods.storage(10 * frequencies) * (1 + 0.01 * rods.noise(8))
    data = {"angular_frequency": frequencies, "storage_modulus": storage, "error": "1%"}
    slowed = {key: 0.1 if key == "diffusivity_factor" else f"{rods.diffusivity / 10} 1/s"}
    found = rods.fit(data, "volume_fraction", "350 nm", volume_fraction=3e-6, **slowed)
    assert_recovers(found, fraction=1e-5)


def test_tirado_and_garcia_de_la_torres_cylinders():
    p = 180 / 7
    ends = -0.662 + 0.917 / p - 0.05 / p**2
    diffusivity = 3 * KT * (math.log(p) + ends) / (math.pi * 0.05 * 180e-9**3)
    times = np.linspace(0, 0.02, 20)
    data = {"time": times, "birefringence": np.exp(-6 * diffusivity * times), "error": 0.002}
    found = hpcsim.fit(
        hpcsim.Particle(shape="cylinder", length="250 nm", diameter="7 nm"),
        data | STOP | {"scale": "free"},
        LENGTH,
        optics={"particle_index": 1.57, "solvent_index": 1.33},
        starts=1,
        **LAB,
    )
    assert found.parameters[LENGTH].value == pytest.approx(180e-9, rel=0.01)
    # A cylinder sweeps 2p²/3 times its volume.
    limit = 0.15 / (found.parameters[LENGTH].value / 7e-9) ** 2
    assert any("Crowding was not" in note and f"{limit:.2g}" in note for note in found.notes)
    assert not found.warnings


@pytest.mark.parametrize("error", [0.005, None])
def test_outliers_are_named_and_a_robust_fit_leaves_them_out(rods, error):
    data = one_length(rods, error=error)
    data["anisotropy"][[4, 9]] += 0.3, -0.2
    plain, robust = (rods.fit(data | {"loss": loss}, **QUICK) for loss in ("squares", "robust"))
    assert "row 5 at" in plain.warnings[plain.warning_kinds.index("outliers")]
    assert_recovers(robust, length=rods.length)
    assert np.flatnonzero(robust.data[0].left_out).tolist() == [4, 9]
    assert any("row 5 at" in note and "row 10 at" in note for note in robust.notes)
    assert robust.degrees_of_freedom == 8
    assert robust.alternatives == robust.parameters[LENGTH].shifts == {}


def test_a_dropout_does_not_gain_weight_from_its_percentage_error(rods):
    frequencies = np.geomspace(3, 300, 14)
    storage = rods.storage(frequencies) * (1 + 0.01 * rods.noise(14))
    storage[5] /= 100
    data = {"angular_frequency": frequencies, "storage_modulus": storage, "scale": "free"}
    found = rods.fit(data | {"error": "1%", "loss": "robust"}, **QUICK)
    assert_recovers(found, length=rods.length)
    assert np.flatnonzero(found.data[0].left_out).tolist() == [5]


def test_noise_that_grows_with_the_signal_makes_no_outliers(rods):
    times = np.linspace(0, 0.3, 60)
    measured = np.exp(-6 * rods.diffusivity * times) * (1 + 0.02 * rods.noise(60))
    data = one_length(rods, time=times, anisotropy=measured, error=None, loss="robust")
    assert not rods.fit(data, **QUICK).data[0].left_out.any()


def test_a_robust_fit_does_not_hide_a_stretch_of_the_curve(rods):
    data = one_length(rods, loss="robust")
    data["anisotropy"][6:9] += 0.1
    assert rods.fit(data, **QUICK).warning_kinds == ("neighbouring outliers",)


def test_a_bare_error_beside_percentages_is_named_only_where_it_explains_the_misfit(rods, tmp_path):
    data, path = rods.alignment(), tmp_path / "percent.csv"
    for factor, is_named in ((100, True), (30, False)):
        rows = np.transpose([rods.rates, factor * data["order_parameter"]])
        np.savetxt(path, rows, delimiter=",", header="Shear rate (1/s),Order parameter (%)")
        found = rods.fit({"file": path, "error": 0.003}, **QUICK)
        assert found.warning_kinds == ("model does not fit",)
        assert ("taken in %" in found.warnings[0] and "by 100" in found.warnings[0]) == is_named


def test_a_wrong_solvent_viscosity_shows_as_an_offset(rods):
    measured = rods.curve("suspension_viscosity") * (1 + 2e-6 * rods.noise(8)) + 1e-5
    data = {"shear_rate": rods.rates, "viscosity": measured, "error": "0.0002%"}
    found = rods.fit(data, length="350 nm", volume_fraction=1e-5)
    length = found.parameters[LENGTH]
    assert "offset" in found.warning_kinds
    assert abs(length.value + length.shifts["offset"] - rods.length) < abs(length.shifts["offset"])


@pytest.fixture(scope="module")
def couette(tmp_path_factory, rods):
    """A_xx − A_zz under the header S."""
    moments = rods.curve("n3n3")
    seen = moments[:, 0, 0] - moments[:, 2, 2] + 0.003 * rods.noise(8)
    path = tmp_path_factory.mktemp("couette") / "cell.csv"
    np.savetxt(path, np.transpose([rods.rates, seen]), delimiter=",", header="Shear rate (1/s),S")
    return {"file": path, "error": 0.003}


def test_a_bare_s_is_questioned_and_the_view_settles_it(rods, couette):
    unstated = rods.fit(couette, **QUICK)
    question = unstated.warnings[unstated.warning_kinds.index("column assumed")]
    assert "'S' is taken for order_parameter" in question
    assert "view: gradient" in question
    viewed = couette | {"view": "gradient"}
    assert rods.fit(viewed, **QUICK).data[0].field == "anisotropy"
    assert_recovers(rods.fit(viewed | {"columns": {"anisotropy": "S"}}), length=rods.length)
    mistaken = rods.fit(viewed | {"columns": {"order_parameter": "S"}}, **QUICK)
    assert "view unused" in mistaken.warning_kinds


@validation
def test_the_measured_dichroism_gives_the_length_of_the_phage(tmp_path, capsys):
    card = ROOT / "inputs" / "dichroism.yaml"
    assert cli.main(["fit", str(card), "--json", "--output", str(tmp_path)]) == 0
    report = json.loads(capsys.readouterr().out)
    length = report["parameters"][LENGTH]
    assert (length["value"], length["error"]) == pytest.approx((932e-9, 24e-9), abs=1e-9)
    assert report["warnings"] == []
