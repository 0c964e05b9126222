"""Fits to scattering patterns, mostly from data that share no code with the package."""

import json

import numpy as np
import plain_patterns
import plain_rods
import pytest

import hpcsim
from hpcsim.card import Document
from hpcsim.cli import main
from hpcsim.errors import InputError
from hpcsim.fitting.lattice import FINE
from hpcsim.fitting.problem import problem_of

LAB = {"viscosity": "50 mPa s", "temperature": "295 K", "view": "gradient"}
DIFFUSIVITY = plain_rods.diffusivity(200e-9, 8e-9, 0.05, 295)
AZIMUTH = np.arange(0.0, 360, 5)
RODS = {"length": "150 nm", "diameter": "8 nm"}


def measured(q, azimuth, strength, across=(0, 2)):
    """The intensity in m³ of spheroids of 200 by 8 nm at γ̇/D = `strength`, with q in 1/m."""
    return plain_patterns.pattern(200e-9, 8e-9, strength, q, azimuth, across)


def noisy(values, share=0.02, seed=0):
    return values * np.random.default_rng(seed).normal(1, share, np.shape(values))


def fit(data, particle=RODS, vary="particle.length", **keys):
    keys = {"starts": 1, "sensitivity": False} | LAB | keys
    return hpcsim.fit(hpcsim.Particle(**particle), data, vary, **keys)


def assert_finds_the_length(found, within=2e-9):
    length = found.parameters["particle.length"]
    assert not length.flag
    assert abs(length.value - 200e-9) < 3 * length.error < 3 * within
    assert found.reduced_chi_squared == pytest.approx(
        1, abs=4 * (2 / found.degrees_of_freedom) ** 0.5
    )


@pytest.mark.parametrize(
    "q_length", [20, *(pytest.param(n, marks=pytest.mark.validation) for n in (5, 60))]
)
def test_one_ring_at_several_rates_gives_the_length(q_length):
    strengths, q = np.array([3, 10, 30, 100]), q_length / 200e-9
    rings = 3e26 * np.array([measured(q, AZIMUTH, each) for each in strengths]) + 40
    data = {"q": q, "azimuth": AZIMUTH, "shear_rate": DIFFUSIVITY * strengths[:, None]}
    data |= {"intensity": noisy(rings), "error": 0.02 * rings, "scale": "free", "offset": "free"}
    found = fit(data)
    assert_finds_the_length(found, 3e-9)
    (series,) = found.data
    assert abs(series.scale - 3e26) < 3 * series.scale_error
    assert abs(series.offset - 40) < 3 * series.offset_error
    assert not found.warnings
    assert any("smearing" in note and "structure factor" in note for note in found.notes)


@pytest.mark.validation
def test_a_ring_through_a_slit_gives_the_length():
    places, weights = np.polynomial.legendre.leggauss(16)
    layers = [measured(1e8, AZIMUTH, 30 * (1 + place)) for place in places]
    ring = 1e27 * np.average(layers, axis=0, weights=weights)
    data = {
        "q": "0.1 1/nm",
        "azimuth": AZIMUTH,
        "intensity": noisy(ring, 0.01),
        "error": 0.01 * ring,
    }
    data |= {"scale": "free", "shear_rate": f"{60 * DIFFUSIVITY} 1/s"}
    assert_finds_the_length(fit(data, cell="slit"))
    assert fit(data).parameters["particle.length"].value < 170e-9


@pytest.mark.validation
def test_a_detector_with_bad_pixels_and_no_errors_is_fitted_by_the_command(tmp_path, capsys):
    qx, qy = np.meshgrid(*[np.linspace(-0.19, 0.2, 32)] * 2)
    q, azimuth = 1e9 * np.hypot(qx, qy), np.degrees(np.arctan2(qy, qx))
    items = []
    for seed, strength in enumerate((5, 40)):
        # Seen along the vorticity, on a detector that is turned by 30°.
        expected = 1e27 * measured(q, azimuth - 30, strength, (0, 1)) + 30
        counts = np.random.default_rng(seed).poisson(expected).astype(float)
        counts[q < 2e7], counts[5], counts[20, 7], counts[9, 9] = 0, 1e5, 1e6, np.nan
        columns = qx / 10, qy / 10, counts, counts == 1e6
        rows = np.column_stack([each.ravel() for each in columns])
        header = "Qx (1/A),Qy (1/A),Intensity (counts),Bad"
        np.savetxt(tmp_path / f"{seed}.csv", rows, "%.7g", ",", header=header, comments="")
        items.append(
            {"file": f"{seed}.csv", "shear_rate": f"{strength * DIFFUSIVITY} 1/s"}
            | {"scale": "free", "offset": "free", "azimuth_zero": 30, "range": {"min": "0.02 1/nm"}}
            | {"mask": ["Bad", {"qy": [-0.0130, -0.0125]}]}
        )
    section = {"vary": "particle.length", "data": items}
    card = LAB | {"view": "vorticity", "particle": RODS, "fit": section}
    (tmp_path / "card.yaml").write_text(json.dumps(card))
    assert not main(["fit", str(tmp_path / "card.yaml"), "--json", "--output", str(tmp_path)])
    report = json.loads(capsys.readouterr().out)
    length = report["parameters"]["particle.length"]
    assert abs(length["value"] - 200e-9) < 3 * length["error"] < 3e-9
    assert report["reduced_chi_squared"] == pytest.approx(1, abs=0.1)
    for series in report["data"]:
        assert len(series["azimuth"]) == (q >= 2e7).sum() - 32 - 2
        assert np.median(np.square(series["error"]) / series["fitted"]) == pytest.approx(1, abs=0.2)
    assert (tmp_path / "card.fit.png").read_bytes().startswith(b"\x89PNG")
    assert "azimuth,shear_rate" in (tmp_path / "card.fit.csv").read_text()[:100]
    # The fitted card can be run, and fitted again.
    fitted = Document.read(tmp_path / "card.fit.yaml")
    assert fitted.study().scattering and len(problem_of(fitted).data) == 2


def test_an_absolute_intensity_in_nists_format_gives_the_concentration(tmp_path):
    qx, qy, qz = np.random.default_rng(0).uniform(-0.02, 0.02, (3, 40))
    q = 1e10 * np.sqrt(qx**2 + qy**2 + qz**2)
    per_cm = 1e-4 * 3e14**2 * measured(q, 0 * q, 0) / 100 + 0.01
    header = "Data columns are Qx - Qy - I(Qx,Qy) - err(I) - Qz\nASCII data created today\n"
    rows = np.column_stack([qx, qy, per_cm, 0.01 * per_cm, qz])
    np.savetxt(tmp_path / "rest.DAT", rows, delimiter="\t", header=header, comments="")
    found = fit(
        {"file": tmp_path / "rest.DAT", "offset": 0.01, "shear_rate": "0 1/s"},
        RODS | {"length": "200 nm"},
        "volume_fraction",
        volume_fraction=3e-4,
        scattering={"contrast": "3e-6 1/angstrom^2"},
    )
    assert found.parameters["volume_fraction"].value == pytest.approx(1e-4, rel=1e-3)
    assert found.data[0].error == pytest.approx(per_cm, rel=1e-6)
    assert hpcsim.solve(**found.card)[0].scattering["suspension_intensity"].all()


def test_the_unit_of_intensity_holds_for_an_array_of_absolute_ones():
    q = np.linspace(2e7, 2e8, 20)
    per_cm = 1e-4 * 3e14**2 * measured(q, 0 * q, 0) / 100
    data = {"qx": q, "qy": 0 * q, "suspension_intensity": per_cm, "error": 0.01 * per_cm}
    found = fit(
        data | {"units": {"intensity": "1/cm"}, "shear_rate": "0 1/s"},
        RODS | {"length": "200 nm"},
        "volume_fraction",
        volume_fraction=3e-4,
        scattering={"contrast": "3e-6 1/angstrom^2"},
    )
    assert found.parameters["volume_fraction"].value == pytest.approx(1e-4, rel=1e-3)


def problem(item, **keys):
    section = {"vary": "particle.length", "data": [item]}
    card = LAB | {"particle": RODS, "shear_rate": "100 1/s", "fit": section} | keys
    return problem_of(Document.from_mapping(card))


RING = {"q [1/nm]": np.full(72, 0.1), "chi": AZIMUTH, "I": 2 + np.cos(AZIMUTH)}


@pytest.mark.validation
@pytest.mark.parametrize(
    "particle",
    [
        {"shape": "cylinder", "length": {"lognormal": {"mean": "30 nm", "std": "15 nm"}}},
        {"shape": "cylinder", "length": "3 nm", "diameter": "100 nm"},
        {"length": "300 nm"},
    ],
)
def test_the_lattice_agrees_with_the_solver(particle):
    section = {"vary": "viscosity", "data": [{"table": RING, "scale": "free"}]}
    found = problem({}, particle=RODS | particle, fit=section, view="z", shear_rate="-3000 1/s")
    exact, quick = (
        model.predict(np.zeros(1), found.data[0]) for model in (found.model, found.model.on(FINE))
    )
    assert quick.is_interpolated
    assert quick.values[0] == pytest.approx(exact.values[0], rel=2e-3, abs=0)


@pytest.mark.validation
def test_a_samples_image_changes_smoothly_with_its_width():
    """Jumps between like samples would be false minima of χ²."""
    q, images = np.linspace(2e7, 7.257e8, 200), []
    for std in np.linspace(54, 54.6, 6):
        length = {"lognormal": {"mean": "180 nm", "std": f"{std} nm"}}
        rods = hpcsim.Particle(shape="cylinder", length=length, diameter="8 nm")
        (case,) = hpcsim.solve(rods, shear_rate="1000 1/s", scattering={"q": "0.7 1/nm"}, **LAB)
        images.append(case.scattering.at(0, q)[0])
    assert abs(np.diff(np.log(images), 2, axis=0)).max() < 1e-3


@pytest.mark.validation
def test_the_minima_of_a_thick_rods_form_factor_do_not_trap_the_search():
    q, azimuth = np.geomspace(2e7, 4e8, 10)[:, None], AZIMUTH[:36:2]
    rings = 1e27 * plain_patterns.pattern(200e-9, 50e-9, 10, q, azimuth, (0, 2))
    rate = 10 * plain_rods.diffusivity(200e-9, 50e-9, 0.05, 295)
    data = {"q": q, "azimuth": azimuth, "intensity": noisy(rings), "error": 0.02 * rings}
    data |= {"scale": "free", "shear_rate": f"{rate} 1/s"}
    found = fit(
        data, {"length": "150 nm", "diameter": "25 nm"}, [f"particle.{key}" for key in RODS]
    )
    assert_finds_the_length(found)


@pytest.mark.validation
def test_a_detector_with_many_fringes_does_not_trap_the_search():
    qx, qy = np.meshgrid(np.linspace(-4e8, 4.1e8, 40), np.linspace(-3.9e8, 4e8, 40))
    conditions = LAB | {"view": "z", "shear_rate": "200 1/s"}
    true = hpcsim.Particle(shape="cylinder", length="400 nm", diameter="150 nm")
    (case,) = hpcsim.solve(true, scattering={"q": "0.6 1/nm"}, **conditions)
    image = 1e26 * case.scattering.at(qx, qy)[0]
    data = {"qx": qx, "qy": qy, "intensity": noisy(image), "error": 0.02 * image, "scale": "free"}
    start = {"shape": "cylinder", "length": "300 nm", "diameter": "110 nm"}
    found = fit(data, start, [f"particle.{key}" for key in RODS], **conditions)
    sizes = [each.value for each in found.parameters.values()]
    assert sizes == pytest.approx([400e-9, 150e-9], rel=2e-3)


def rings_in_files(folder, strengths):
    """Write a ring for each γ̇/D, and return the data set that lists them."""
    files = []
    for seed, strength in enumerate(strengths):
        ring = 3e26 * measured(1e8, AZIMUTH, strength) + 40
        rows = np.column_stack([0.1 + 0 * ring, AZIMUTH, noisy(ring, seed=seed), 0.02 * ring])
        np.savetxt(folder / f"{seed}.csv", rows, delimiter=",", header="q (1/nm),chi,I,dI")
        rate = f"{strength * DIFFUSIVITY} 1/s"
        files.append({"file": str(folder / f"{seed}.csv"), "shear_rate": rate})
    return {"files": files, "scale": "free", "offset": "free"}


@pytest.mark.validation
def test_several_files_share_a_scale_and_an_offset(tmp_path):
    found = fit(rings_in_files(tmp_path, (30, 0, 5)))
    assert_finds_the_length(found)
    (series,) = found.data
    assert found.degrees_of_freedom == 3 * 72 - 3
    assert series.shear_rate[::72] == pytest.approx(DIFFUSIVITY * np.array([30, 0, 5]))
    assert abs(series.scale - 3e26) < 3 * series.scale_error
    card, *_ = found.save(tmp_path / "out" / "rods.yaml")
    assert len(problem_of(Document.read(card)).data[0].points) == 3
    for bare in (False, True):
        texts = found.plot(bare=bare).findobj(lambda each: hasattr(each, "get_text"))
        assert any("reduced χ²" in each.get_text() for each in texts) != bare


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("q (1/nm),chi,I\n0.1,0,1\n0.1,90,2\n", "having errors"),
        ("q (1/nm),chi,I,Shear rate (1/s)\n0.1,0,1,5\n0.1,90,2,5\n", "own column of rates"),
        ("Shear rate (1/s),Anisotropy\n1,0.1\n2,0.2\n", "holds no pattern"),
    ],
)
def test_files_that_are_not_alike_are_refused(tmp_path, other, message):
    item = rings_in_files(tmp_path, (0, 0))
    (tmp_path / "1.csv").write_text(other)
    with pytest.raises(InputError, match=message):
        problem(item)


def test_check_reads_the_data_of_a_card_that_can_only_be_fitted(tmp_path, capsys):
    section = {"vary": "particle.length", "data": rings_in_files(tmp_path, (0,))}
    card = LAB | {"particle": RODS, "scattering": {"contrast": "1e14 1/m^2"}, "fit": section}
    (tmp_path / "card.yaml").write_text(json.dumps(card))
    assert not main(["check", str(tmp_path / "card.yaml")])
    assert "0.csv: suspension_intensity at 72 points" in capsys.readouterr().out
    (tmp_path / "0.csv").unlink()
    assert main(["check", str(tmp_path / "card.yaml")])


def test_a_table_without_headers_may_be_a_pattern(tmp_path):
    np.savetxt(tmp_path / "bare.txt", np.column_stack([*RING.values()]))
    with pytest.raises(InputError, match="qx: 1"):
        problem({"file": str(tmp_path / "bare.txt"), "scale": "free"})


def test_a_masked_sector_may_cross_zero():
    found = problem({"table": RING, "scale": "free", "mask": {"azimuth": [350, 10]}})
    assert found.data[0].pixels.azimuth.tolist() == list(range(15, 350, 5))


@pytest.mark.parametrize(
    ("item", "keys", "message"),
    [
        ({"scale": 1}, {}, "scale: free"),
        ({"scale": 1}, {"scattering": {"contrast": "1e14 1/m^2"}, "volume_fraction": 1e-4}, "unit"),
        ({"table": {"qx": AZIMUTH, "qy": AZIMUTH, "I": AZIMUTH}}, {}, "has no unit"),
        ({"table": RING | {"chi": np.radians(AZIMUTH)}}, {}, "azimuth: rad"),
        ({"table": {"chi": AZIMUTH, "I": AZIMUTH}}, {}, "no column of q"),
        ({"table": {"q [1/nm]": AZIMUTH, "I": AZIMUTH}}, {}, "pattern's azimuth"),
        ({"range": {"min": 0.2}}, {}, "no pixel is left"),
        ({"range": {"min": "0.2 s"}}, {}, "cannot use"),
        ({"mask": {"r": [0, 1]}}, {}, "ranges of q"),
        ({"power": 2}, {}, "no `power`"),
        ({}, {"shear_rate": ["1 1/s", "2 1/s"]}, "its own `shear_rate`"),
    ],
)
def test_what_is_not_clear_is_asked_for(item, keys, message):
    with pytest.raises(InputError, match=message):
        problem({"table": RING, "scale": "free"} | item, **keys)


@pytest.mark.parametrize("other", ["chi [deg]", "Angle", "Q"])
def test_a_sweep_that_also_lists_an_intensity_is_no_pattern(other):
    table = {"Shear rate [1/s]": 1 + AZIMUTH, "Anisotropy": AZIMUTH / 900}
    (data,) = problem({"table": table | {"Intensity": AZIMUTH, other: AZIMUTH / 9}}).data
    assert [series.field for series in data.series] == ["anisotropy"]
