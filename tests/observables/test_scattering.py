"""Patterns of small-angle scattering, against a separate code, sasmodels and plain sums."""

import json
import math

import numpy as np
import pytest
from references import FOLDER
from scipy.spatial.transform import Rotation
from scipy.special import j1, sici

import hpcsim
from hpcsim.cli import main
from hpcsim.errors import InputError
from hpcsim.observables.scattering.form_factors import FORM_FACTORS

CARDS = json.loads((FOLDER / "scattering_cards.json").read_text())
WATER = {"viscosity": "1 mPa s", "temperature": "295 K"}
ROD = {"shape": "cylinder", "length": "200 nm", "diameter": "10 nm"}
AZIMUTH = [0, 30, 60, 90, 120, 150]
slow = pytest.mark.validation


def solved(particle, rate, q, **keys):
    """The one case of a card with q in 1/nm. A list of particles is a mixture."""
    keys["mixture" if isinstance(particle, list) else "particle"] = particle
    rings = {"q": [f"{each} 1/nm" for each in q], "azimuth": AZIMUTH} | keys.pop("more", {})
    return hpcsim.solve(shear_rate=f"{rate} 1/s", scattering=rings, **WATER, **keys).cases[0]


def misses(pattern, expected):
    """The differences from the expected rings, over each ring's peak."""
    expected = np.array(expected)
    return abs(pattern["intensity"] - expected) / expected.max(axis=1, keepdims=True)


@pytest.mark.parametrize("entry", [*CARDS[:2], *(pytest.param(c, marks=slow) for c in CARDS[2:])])
def test_the_solver_gives_the_reference_patterns(entry):
    case = hpcsim.solve(**entry["card"]).cases[0]
    assert misses(case.scattering, entry["expect"]["intensity"]).max() < 1e-3
    assert (case.scattering["intensity_err"] < 1e-3 * case.scattering["intensity"]).all()
    assert not case["warnings"]


@slow
@pytest.mark.parametrize("entry", CARDS)
def test_the_walkers_give_them_within_their_errors(entry):
    count = 20_000 if "protocol" in entry["card"] else 128
    pattern = hpcsim.simulate(**entry["card"], realizations=count).cases[0].scattering
    expected = np.array(entry["expect"]["intensity"])
    errors = pattern["intensity_err"] / expected.max(axis=1, keepdims=True)
    assert (misses(pattern, expected) < 4 * errors + 1e-4).all()
    assert errors.max() < 0.03


@slow
def test_the_walkers_own_up_to_the_width_of_their_cells():
    rings = {"q": "0.3 1/nm", "azimuth": [45, 80, 87, 90]}
    card = {"shear_over_diffusion": 3000, "view": "gradient", "scattering": rings}
    card["particle"] = ROD | {"length": "1000 nm"}
    (exact,), (case,) = hpcsim.solve(**card), hpcsim.simulate(**card, realizations=32)
    miss = abs(case.scattering["intensity"] - exact.scattering["intensity"])
    assert (miss < 2 * case.scattering["intensity_err"]).all()
    assert any("more cells" in warning for warning in case["warnings"])


# Our keys and semi-axes in Å, with the polar one last; then sasmodels' name and keys.
SHAPES = [
    (ROD, (50, 50, 1000), "cylinder", {"radius": 50, "length": 2000}),
    (
        {"shape": "cylinder", "diameter": "60 nm", "thickness": "4 nm"},
        (300, 300, 20),
        "cylinder",
        {"radius": 300, "length": 40},
    ),
    (
        {"shape": "ellipsoid", "length": "60 nm", "width": "20 nm", "thickness": "10 nm"},
        (50, 100, 300),
        "triaxial_ellipsoid",
        {"radius_equat_minor": 50, "radius_equat_major": 100, "radius_polar": 300},
    ),
    (
        {"shape": "cuboid", "length": "60 nm", "width": "20 nm", "thickness": "10 nm"},
        (50, 100, 300),
        "parallelepiped",
        {"length_a": 100, "length_b": 200, "length_c": 600},
    ),
    (
        {"shape": "spherocylinder", "length": "50 nm", "diameter": "20 nm"},
        (100, 100, 250),
        "capped_cylinder",
        {"radius": 100, "radius_cap": 100, "length": 300},
    ),
]


@pytest.fixture
def sasmodels(tmp_path, monkeypatch):
    """Gives a model's intensity in 1/cm at q in 1/Å, for φ = 1 and a contrast of 10⁻⁶ Å⁻²."""
    monkeypatch.setenv("SAS_OPENCL", "none")
    from sasmodels import core, direct_model, kerneldll

    monkeypatch.setattr(kerneldll, "SAS_DLL_PATH", str(tmp_path))

    def intensity(name, q, **keys):
        kernel = core.load_model(name, dtype="double!").make_kernel(q)
        return direct_model.call_kernel(
            kernel, {"sld": 1, "sld_solvent": 0, "background": 0} | keys
        )

    return intensity


@slow
@pytest.mark.parametrize(("particle", "semi_axes", "name", "keys"), SHAPES)
def test_the_form_factors_are_those_of_sasmodels(sasmodels, particle, semi_axes, name, keys):
    q = np.array([0.002, 0.01, 0.03, 0.06])
    more = {"contrast": "1e-6 1/angstrom^2"}
    pattern = solved(particle, 0, 10 * q, volume_fraction=1e-4, more=more).scattering
    isotropic = 1e-4 * sasmodels(name, [q], **keys)
    per_cm = pattern["suspension_intensity"].T / 100
    assert per_cm == pytest.approx(np.tile(isotropic, (len(AZIMUTH), 1)), rel=1e-6)

    qx, qy = np.random.default_rng(1).uniform(-0.05, 0.05, (2, 50))
    angles = {"phi": 25, "theta": 70} | ({"psi": 40} if len(set(semi_axes)) == 3 else {})
    turn = Rotation.from_euler("ZYZ", [25, 70, angles.get("psi", 0)], degrees=True)
    phases = turn.inv().apply(np.column_stack([qx, qy, 0 * qx])) * semi_axes
    amplitudes = FORM_FACTORS[particle["shape"]](*phases.T, semi_axes[2] / semi_axes[0])
    oriented = sasmodels(name, [np.append(0, qx), np.append(0, qy)], **keys, **angles)
    assert amplitudes**2 == pytest.approx(oriented[1:] / oriented[0], rel=1e-6, abs=1e-14)


def test_a_long_rod_at_rest_has_the_closed_form_of_a_needle():
    q = np.array([1e-4, 1e-2, 0.1, 1.0])
    rod = {"shape": "cylinder", "length": "10000 nm", "diameter": "0.1 nm"}
    x, radius = q * 1e4, q * 0.05
    needle = 2 * sici(x)[0] / x - (2 * np.sin(x / 2) / x) ** 2
    expected = math.pi * 0.05**2 * 1e4 * 1e-27 * needle * (2 * j1(radius) / radius) ** 2
    assert solved(rod, 0, q).scattering["intensity"][:, 2] == pytest.approx(expected, 1e-5, 0)


def plain_sum(case, q, view):
    """Rings of rods at q in 1/nm, from F² at each of many weighted orientations."""
    first, second = (np.eye(3)["xyz".index(axis)] for axis in "xyz" if axis != view)
    chi = np.radians(AZIMUTH)[:, None]
    radius, _, half = case.scattering._study.lab.semi_axes
    ((_, [(_, answer)]),) = case.scattering._answered
    nodes = answer.orientations.nodes(int(2e9 * q * half) + 40, spin=False)
    cosines = (np.cos(chi) * first + np.sin(chi) * second) @ nodes.axes[:, 2].T
    across = 1e9 * q * radius * np.sqrt(1 - cosines**2)
    amplitudes = np.sinc(1e9 * q * half * cosines / np.pi) * 2 * j1(across) / across
    return 2 * math.pi * radius**2 * half * amplitudes**2 @ nodes.weights


@pytest.mark.parametrize(("rate", "view"), [(200, "x"), (2e4, "y"), (-2000, "z")])
@slow
def test_long_aligned_rods_at_high_q_agree_with_a_plain_sum(rate, view):
    case = solved(ROD | {"length": "1000 nm"}, rate, [0.4], view=view)
    expected = plain_sum(case, 0.4, view)
    assert misses(case.scattering, [expected]).max() < 1e-4


def test_a_reversed_flow_mirrors_the_pattern():
    forward, backward = (
        solved(ROD, rate, [0.1]).scattering["intensity"][0] for rate in (2e4, -2e4)
    )
    assert backward[1:] == pytest.approx(forward[:0:-1], rel=1e-6, abs=0)
    assert forward[4] > 2 * forward[2]


def at_rest(q, lengths, diameters):
    """V⟨F²⟩ of isotropic cylinders as (q, particle), with q in 1/nm and sizes in nm."""
    cosines, weights = (each[100:] for each in np.polynomial.legendre.leggauss(200))
    along = np.multiply.outer(np.outer(q, lengths / 2), cosines)
    across = np.multiply.outer(np.outer(q, diameters / 2), np.sqrt(1 - cosines**2))
    squares = (np.sinc(along / np.pi) * 2 * j1(across) / across) ** 2
    return math.pi / 4 * lengths * diameters**2 * 1e-27 * (squares @ weights)


def log_normal(median, sigma, **keys):
    return {"lognormal": {"median": f"{median} nm", "sigma": sigma}} | keys


@pytest.mark.parametrize("by", ["number", "volume"])
def test_the_oscillation_over_a_distribution_is_resolved(by):
    """The diameters reach past the length, so that the sample has rods and disks."""
    q, diameters = np.array([1e-3, 0.2, 0.5, 1.5]), np.geomspace(10, 160, 500)
    weights = np.exp(-(np.log(diameters / 40) ** 2) / (2 * 0.25**2))
    weights *= diameters**2 if by == "number" else 1
    expected = at_rest(q, np.full(500, 60.0), diameters) @ weights / weights.sum()
    particle = {"shape": "cylinder", "length": "60 nm", "diameter": log_normal(40, 0.25, by=by)}
    pattern = solved(particle, 0, q).scattering
    assert pattern["intensity"][:, 0] == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("rows", [5, 1000])
def test_a_table_of_sizes_is_summed_row_by_row(rows, tmp_path):
    lengths, noise = np.random.default_rng(2).lognormal([[4.5], [0]], 0.2, (2, rows))
    diameters, q = lengths * noise / 5, np.array([0.01, 0.4])
    table = tmp_path / "sizes.csv"
    header = "length [nm],diameter [nm]"
    np.savetxt(table, np.transpose([lengths, diameters]), delimiter=",", header=header, comments="")
    sizes = {name: {"table": str(table), "column": name} for name in ("length", "diameter")}
    weights = lengths * diameters**2
    expected = at_rest(q, lengths, diameters) @ weights / weights.sum()
    pattern = solved({"shape": "cylinder"} | sizes, 0, q).scattering
    assert pattern["intensity"][:, 0] == pytest.approx(expected, rel=3e-4, abs=0)


@slow
def test_a_flowing_sample_is_the_sum_of_many_single_sizes():
    """The last ring is at a zero of the cross-section's form factor, where only the ends show."""
    q, x = [0.02, 0.2, 0.77], np.linspace(-4.5, 5, 100)
    weights = np.exp(-(x**2) / 2 + 0.25 * x)
    rods = (ROD | {"length": f"{length} nm"} for length in 80 * np.exp(0.25 * x))
    each = np.array([solved(rod, 1e5, q).scattering["intensity"] for rod in rods])
    expected = np.tensordot(weights, each, 1) / weights.sum()
    sample = ROD | {"length": log_normal(80, 0.25)}
    for tolerance in (1e-5, 1e-2):
        pattern = solved(sample, 1e5, q, solver={"tolerance": tolerance}).scattering
        assert misses(pattern, expected).max() < 3e-4
        assert (abs(pattern["intensity"] - expected) < 2 * pattern["intensity_err"]).all()


@slow
def test_the_error_at_high_q_allows_for_sums_that_agree_by_accident(monkeypatch):
    sample, q = ROD | {"length": log_normal(200, 0.3)}, np.geomspace(0.6, 2, 40)
    pattern = solved(sample, 5000, q).scattering
    monkeypatch.setattr("hpcsim.observables.scattering._SIZE_COUNTS", (900, 950))
    resolved = solved(sample, 5000, q).scattering["intensity"]
    assert (abs(pattern["intensity"] - resolved) < 3 * pattern["intensity_err"]).all()


def test_each_kind_in_a_mixture_has_its_own_contrast():
    disk = {"shape": "ellipsoid", "diameter": "80 nm", "thickness": "8 nm"}
    kinds = [ROD | {"share": 0.5}, ROD | {"share": 0.2, "contrast": "0 1/m^2"}]
    kinds.append(disk | {"share": 0.3, "contrast": "-2e-6 1/angstrom^2"})
    more = {"contrast": "1e10 1/cm^2"}
    mixed = solved(kinds, 2e4, [0.05], volume_fraction=1e-4, more=more).scattering
    rods, disks = (solved(each, 2e4, [0.05]).scattering["intensity"] for each in (ROD, disk))
    assert mixed["intensity"] == pytest.approx(0.7 * rods + 0.3 * disks, rel=1e-4, abs=0)
    expected = 1e-4 * 1e28 * (0.5 * rods + 4 * 0.3 * disks)
    assert mixed["suspension_intensity"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("length", ["200 nm", pytest.param(log_normal(150, 0.2), marks=slow)])
def test_a_slit_is_the_mean_across_its_gap(length):
    rod, (places, weights) = ROD | {"length": length}, np.polynomial.legendre.leggauss(10)
    each = [solved(rod, 1e4 * (1 + x), [0.1], view="gradient").scattering for x in places]
    expected = np.tensordot(weights / 2, [pattern["intensity"] for pattern in each], 1)
    assert misses(solved(rod, 2e4, [0.1], cell="slit").scattering, expected).max() < 1e-4


def test_at_zero_q_the_intensity_is_the_volume():
    pattern = solved(ROD, 2e4, [0, 0.1]).scattering
    assert pattern["intensity"][0] == pytest.approx(math.pi * 25 * 200e-27, rel=1e-9, abs=0)


@pytest.mark.parametrize("particle", [ROD, {"shape": "ellipsoid", "semi_axes": ["30 nm"] * 3}])
def test_pixels_agree_with_rings(particle):
    q = np.sort(np.random.default_rng(3).uniform(0.002, 0.8, 40))
    pattern, chi = solved(particle, 1e5, q).scattering, np.radians(AZIMUTH)
    found, errors = pattern.at(1e9 * np.outer(q, np.cos(chi)), 1e9 * np.outer(q, np.sin(chi)))
    assert np.median(misses(pattern, found).max(axis=1)) < 1e-5
    assert (abs(found - pattern["intensity"]) < 2 * errors).all()
    with pytest.raises(InputError, match="in 1/m"):
        pattern.at(1e12, 0)
    with pytest.raises(InputError, match="contrast"):
        pattern.at(1e8, 0, absolute=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"particle": {"lambda": 5}}, "needs the particle's sizes"),
        ({"scattering": {"q": [0.1]}}, "has no unit"),
        ({"scattering": {"q": "0.1 nm"}}, "not a unit of wavenumber"),
        ({"scattering": {"q": "0 1/nm"}}, "no pattern"),
        ({"scattering": {"q": "1 1/nm", "azimuth": "3 m"}}, "in degrees"),
        ({"scattering": {"q": "90 1/angstrom"}}, "too much to resolve"),
        ({"scattering": {"azimuth": 0}}, "scattering.q: the key is missing"),
    ],
)
def test_a_card_without_a_pattern_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        hpcsim.solve(**{"particle": ROD, "peclet": 1, "scattering": {"q": "1 1/nm"}} | keys)


def test_a_body_of_coefficients_has_no_form_factor():
    particle = hpcsim.Particle(coefficients=hpcsim.Particle(3).coefficients, volume="2e4 nm^3")
    with pytest.raises(InputError, match="no form factor"):
        hpcsim.solve(particle, 1, scattering={"q": "1 1/nm"})


def test_show_gives_the_pattern_as_json_as_csv_and_for_sasview(tmp_path, capsys):
    card, result = tmp_path / "card.yaml", str(tmp_path / "result.h5")
    keys = {"shear_rate": ["0 1/s", "2e4 1/s"], "volume_fraction": 1e-4, "output": result}
    rings = {"q": ["0.01 1/nm", "0.3 1/nm"], "contrast": "3e-6 1/angstrom^2"}
    card.write_text(json.dumps(CARDS[0]["card"] | keys | {"scattering": rings}))

    def printed(*words):
        capsys.readouterr()
        assert main(list(words)) == 0
        return capsys.readouterr().out

    printed("solve", str(card))
    pattern = json.loads(printed("show", result, "--json"))["cases"][1]["scattering"]
    assert pattern["q"] == [1e7, 3e8] and len(pattern["azimuth"]) == 180
    intensity = np.array(pattern["intensity"])
    assert intensity[:, :90:15] == pytest.approx(
        np.array(CARDS[0]["expect"]["intensity"])[::2], rel=1e-3, abs=0
    )
    assert pattern["suspension_intensity"] == pytest.approx(1e-4 * 9e28 * intensity)
    rows = printed("show", result, "--scattering", "--csv", "--columns", "intensity").split()
    assert list(map(float, rows[361:])) == intensity.ravel().tolist()

    files = printed("show", result, "--sasview", str(tmp_path / "image.dat")).split()
    assert files == [str(tmp_path / f"image-{number}.dat") for number in (1, 2)]
    header, _, body = (tmp_path / "image-2.dat").read_text().partition("ASCII data\n")
    assert "Data columns are Qx - Qy - I(Qx,Qy) - err(I)" in header
    pixels = np.loadtxt(body.splitlines())
    assert pixels.shape == (128 * 128, 4)
    qx, qy, in_per_cm, _ = pixels[9000]
    more = {"azimuth": math.degrees(math.atan2(qy, qx))}
    same = solved(ROD, 2e4, [10 * math.hypot(qx, qy)], more=more).scattering["intensity"]
    assert in_per_cm == pytest.approx(1e-4 * 9e28 * same.item() / 100, rel=1e-4)


def test_the_figures_show_the_pattern_the_right_way_up():
    rings = {"q": ["0.05 1/nm", "0.1 1/nm"]}
    result = hpcsim.solve(ROD, shear_rate="2e4 1/s", scattering=rings, **WATER)
    (image,) = result.plot("pattern")["pattern"].axes[0].images
    # The rods lean from x towards y, so they scatter into the second and the fourth quadrant.
    assert image.origin == "lower" and image.get_array()[100, 45] > 2 * image.get_array()[100, 82]
    line = result.plot("rings")["rings"].axes[1].lines[0]
    expected = 1e27 * result.cases[0].scattering["intensity"][1, :91]
    assert line.get_ydata()[::4] == pytest.approx(expected, rel=1e-4)
