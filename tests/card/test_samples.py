"""Sizes, samples, concentrations, and the ways to give the strength of the flow."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hpcsim
from hpcsim.model.sample import LogNormal, Measured, Population, Schulz
from hpcsim.model.study import Lab, Optics

SOLVENT = "viscosity: 1 mPa s\ntemperature: 300 K\nshear_rate: 100 1/s\n"
SPHERE = "particle: {lambda: 1}\n"
ROD = "particle: {length: 400 nm, diameter: 8 nm}\n"


def population(read, keys):
    (case,) = read(f"particle: {{{keys}}}\npeclet: 1").cases
    return case.sample.populations[0]


@pytest.mark.parametrize(
    ("sizes", "semi_axes"),
    [
        ("length: 2 um, diameter: 1 nm", "1 um, 0.5 nm, 0.5 nm"),
        ("diameter: 30 nm, thickness: 1 nm", "15 nm, 15 nm, 0.5 nm"),
        ("length: 2 nm, diameter: 30 nm", "15 nm, 15 nm, 1 nm"),
        ("length: 120 nm, width: 20 nm, thickness: 50 nm", "60 nm, 25 nm, 10 nm"),
        ("length: {schulz: {mean: 8 nm, std: 0 nm}}, diameter: 2 nm", "4 nm, 1 nm, 1 nm"),
    ],
)
def test_full_sizes_are_twice_the_semi_axes(read, sizes, semi_axes):
    twin = read(f"particle: {{semi_axes: [{semi_axes}]}}\n{SOLVENT}")
    assert read(f"particle: {{{sizes}}}\n{SOLVENT}") == twin


def test_a_rod_is_told_of_cylinders(read):
    assert "cylinders" in read(ROD + SOLVENT).notes[0]
    assert not read(ROD.replace("400", "8") + SOLVENT).notes


@pytest.mark.parametrize(
    ("typed", "size"),
    [
        ("{lognormal: {mean: 0.4 um, std: 100 nm}}", LogNormal(4e-7, 1e-7)),
        ("{lognormal: {mean: 400 nm, std: 25%}, by: volume}", LogNormal(4e-7, 1e-7, True)),
        ("{schulz: {mean: 400 nm, std: 100 nm, by: volume}}", Schulz(4e-7, 1e-7, True)),
    ],
)
def test_distributions(read, typed, size):
    assert population(read, f"length: {typed}, diameter: 8 nm") == Population(
        (size, 8e-9), (0, 1, 1)
    )


@pytest.mark.parametrize("by", ["number", "volume"])
def test_a_log_normal_by_its_median_and_sigma(read, by):
    typed = f"{{lognormal: {{median: 300 nm, sigma: 0.5}}, by: {by}}}"
    size = population(read, f"length: {typed}, diameter: 8 nm").sizes[0]
    law = stats.lognorm(0.5, scale=300e-9)
    assert (size.mean, size.std) == pytest.approx((law.mean(), law.std()), rel=1e-12, abs=0)
    assert size.by_volume == (by == "volume")


def test_columns_with_the_same_rows_describe_the_same_particles(read):
    Path("tem.csv").write_text("Length (um),Diameter (nm),Other (nm)\n2,8,4\n1,4,\n3,6,2\n")
    keys = "length: {table: tem.csv}, diameter: {table: ./tem.csv%s}"
    length, diameter = population(read, keys % "").sizes
    assert length.values == pytest.approx((2e-6, 1e-6, 3e-6), rel=1e-12)
    assert diameter.values == pytest.approx((8e-9, 4e-9, 6e-9), rel=1e-12, abs=0)
    assert length.source == diameter.source
    length, other = population(read, keys % ", column: Other").sizes
    assert length.source != other.source and len(other.values) == 2


def test_a_histogram(read):
    keys = "{table: bins.csv, column: L, unit: m, weights: share, by: volume}"
    Path("bins.csv").write_text("L,share\n0.5,3\n0.25,1\n")
    size = population(read, f"length: {keys}, diameter: 1 cm").sizes[0]
    assert size == Measured((0.5, 0.25), (3, 1), "length", True)


@pytest.mark.parametrize(
    ("header", "sizes", "means"),
    [
        ("Count", "length: {table: a.csv}, diameter: 5 nm", "200 nm by number, and 250 nm by vol"),
        ("p3", "length: {table: a.csv}, diameter: 5 nm", "200 nm by volume, and 150 nm by number"),
        ("Count", "diameter: {table: a.csv}, thickness: 1 nm", "by number, and 280 nm by volume"),
    ],
)
def test_a_histogram_is_told_with_its_means(read, header, sizes, means):
    Path("a.csv").write_text(f"Mid size (nm),{header}\n100,50\n300,50\n")
    study = read(f"particle: {{{sizes}}}\n{SOLVENT}")
    assert any(means in note for note in study.notes) and not study.warnings


@pytest.mark.parametrize(
    ("strays", "rows"), [([], None), ([2000], "line 302 (2000 nm) gives"), ([1000, 1050], "give")]
)
def test_rows_that_carry_much_of_the_result_are_named_in_it(tmp_path, strays, rows):
    def solved(*extra):
        lengths = [*stats.lognorm(0.3, scale=200).ppf((np.arange(300) + 0.5) / 300), *extra]
        (tmp_path / "a.csv").write_text("Length (nm)\n" + "\n".join(map(str, lengths)))
        particle = hpcsim.Particle(length={"table": str(tmp_path / "a.csv")}, diameter="8 nm")
        return hpcsim.solve(particle, peclet=1e-9)

    result = solved(*strays)
    found = [text for text in result.warnings() if "viscosity in slow flow" in text]
    assert len(found) == bool(rows)
    if rows:
        share = 1 - solved().array("eta_total").item() / result.array("eta_total").item()
        assert rows in found[0]
        assert int(re.search(r"about (\d+) %", found[0])[1]) == pytest.approx(100 * share, abs=3)


def test_a_short_list_without_a_stray_row_is_seldom_warned_of(read):
    def is_warned_of(lengths):
        np.savetxt("a.csv", lengths, "%.1f", header="Length (nm)", comments="")
        return bool(read("particle: {length: {table: a.csv}, diameter: 8 nm}\npeclet: 1").warnings)

    lists = stats.lognorm(0.34, scale=378).rvs((200, 30), random_state=0)
    # 3 % of 200 is 6 ± 2.4.
    assert sum(map(is_warned_of, lists)) <= 13
    assert is_warned_of([*lists[0], 2000])


def test_a_remedy_does_not_lead_astray():
    with pytest.raises(hpcsim.InputError, match=r"ellipsoid or cylinder or spherocylinder\.$"):
        hpcsim.solve({"shape": "cuboid", "length": "50 nm", "diameter": "9 nm"}, peclet=1)
    with pytest.raises(hpcsim.InputError, match=r"is not a choice\. Choose from z"):
        hpcsim.solve({"lambda": 5}, peclet=1, view="xy")


def test_a_mixture_refers_to_its_largest_share(read):
    kinds = (
        "{diameter: 30 nm, thickness: 1 nm, share: 1}, {semi_axes: [5 nm, 50 nm, 5 nm], share: 3}"
    )
    study = read(f"mixture: [{kinds}]\n{SOLVENT}")
    (case,) = study.cases
    assert [kind.share for kind in case.sample.populations] == [0.25, 0.75]
    (main,) = read(f"particle: {{length: 100 nm, diameter: 10 nm}}\n{SOLVENT}").cases
    assert (case.lam, case.kappa, case.peclet) == (10, 1, main.peclet)
    assert "add up to 4" in study.notes[0]


@pytest.mark.parametrize(
    "strength",
    [
        "shear_over_diffusion: 12",
        "interaction_coefficient: 0.0833333333333333",
        "rotational_diffusivity: 5 1/s\nshear_rate: 60 1/s",
    ],
)
def test_a_sphere_has_six_times_its_peclet_number_as_shear_over_diffusion(read, strength):
    assert read(SPHERE + strength).cases[0].peclet == 2


def test_shear_over_diffusion_uses_the_tumbling_of_each_shape(read):
    """Perrin's friction of slender rods and thin disks, about a diameter."""
    rod, disk = read("particle: {lambda: 1e4, kappa: [1, lambda]}\nshear_over_diffusion: 1").cases
    assert 1 / rod.peclet == pytest.approx(4e8 / (2 * math.log(2e4) - 1), rel=1e-6)
    assert 1 / disk.peclet == pytest.approx(8e4 / math.pi, rel=1e-3)


def test_sizes_and_a_solvent_give_the_rate_of_a_dimensionless_card(read):
    (lab,) = read(ROD + SOLVENT).cases
    (case,) = read(ROD + SOLVENT.replace("shear_rate: 100 1/s", f"peclet: {lab.peclet}")).cases
    assert case.rate == pytest.approx(100, rel=1e-11)


def test_a_measured_diffusivity_replaces_the_computed_one(read):
    sphere = "particle: {length: 1 um, diameter: 1 um}\nrotational_diffusivity: 2 1/s\n"
    study = read(sphere + SOLVENT)
    assert study.cases[0].peclet == pytest.approx(100 / 2 / 6)
    assert f"{1.380649e-23 * 300 / (math.pi * 1e-21):.4g} 1/s" in study.notes[0]


def test_no_rate_is_too_small(read):
    assert 0 < read(ROD + SOLVENT, "shear_rate=1e-30 1/s").cases[0].peclet < 1e-35
    assert read(ROD + SOLVENT, "shear_rate=1e-200 1/s").cases[0].is_linear


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("volume_fraction: 2 vol%", 0.02),
        ("volume_fraction: 2 % v/v", 0.02),
        ("volume_fraction: 2 vol.-%", 0.02),
        ("concentration: 2 % (v/v)", 0.02),
        ("concentration: 4 mg/mL\nparticle_density: 1.6 g/cm³", 0.0025),
        ("concentration: 0.4 % w/v\nparticle_density: 1600 kg/m3", 0.0025),
        # 20 g of particles fill 10 mL, and 80 g of solvent 100 mL.
        ("concentration: 20 wt%\nparticle_density: 2 g/mL\nsolvent_density: 0.8 g/mL", 1 / 11),
    ],
)
def test_concentrations(read, lines, expected):
    assert read(f"{SPHERE}peclet: 1\n{lines}").lab == Lab(volume_fraction=pytest.approx(expected))


def test_optics(read):
    study = read(ROD + SOLVENT + "optics: {particle_index: 1.57, solvent_index: 1.33}")
    assert study.optics == Optics((1.57,) * 3, 1.33) and "no birefringence" in study.notes[-1]
    three = read(study.card_text, "optics.particle_index=[1.5, 1.6, 1.7]")
    assert three.optics.particle == (1.5, 1.6, 1.7) and "equal length" in three.notes[-1]


REFUSALS = [
    *(
        (f"particle: {{{keys}}}\n{SOLVENT}", f"1: particle{expected}")
        for keys, expected in {
            "length: 9 nm": ": length cannot make a particle.*diameter",
            "length: 9 nm, width: 1 nm": ": length and width cannot",
            "length: 9 nm, diameter: 1 nm, lambda: 9": ".lambda: .*cannot be mixed",
            "length: 9 nm, semi_axes: [1 nm, 1 nm, 1 nm]": ".length: .*cannot be mixed",
            "length: [9 nm, 8 nm], diameter: 1 nm": ".length: .*cannot be swept",
            "length: 1 m, diameter: 1 nm": ".length: the aspect ratio",
            "length: {by: volume}": ".length: .*one of lognormal",
            "length: {lognormal: {mean: 9 nm}}": ".length.lognormal.std: .*missing",
            "length: {lognormal: {mean: 9 nm, std: 0.3}}": ".length.lognormal.std: .*no unit",
            "length: {lognormal: {mean: 9 nm, std: 3 um}}": ".length.lognormal.std: .*the mean",
            "length: {lognormal: {mean: 9 nm, std: -1 nm}}": ".length.lognormal.std: .*negative",
            "length: {lognormal: {median: 9 nm}}": ".length.lognormal.sigma: .*missing",
            "length: {lognormal: {median: 9 nm, std: 1 nm}}": ".length.lognormal.median: .*mixed",
            "length: {lognormal: {median: 9 nm, sigma: 2}}": ".*sigma: .*geometric.*0.6931",
            "length: {lognormal: {median: 9 nm, sigma: 1 nm}}": ".*sigma: .*bare number",
            "length: {schulz: {median: 9 nm, sigma: 1}}": ".length.schulz.median: only a log",
            "lambda: 5": ": a shape without a size",
        }.items()
    ),
    *(
        (f"{SPHERE}peclet: 1\n{lines}", f"3: {expected}")
        for lines, expected in {
            "volume_fraction: 0.5 wt%": "volume_fraction: .*mass is not volume.*concentration",
            "volume_fraction: 2 mg/mL": "volume_fraction: .*mass is not volume",
            "concentration: 1%": "concentration: .*by mass or by volume",
            "concentration: 1 mg/mL": "concentration: .*particle_density",
            "concentration: 1 wt%\nparticle_density: 2 g/mL": "concentration: .*solvent_density",
            "concentration: 1 g/mL\nparticle_density: 1 g/mL": "concentration: .*above 0.74",
            "particle_density: 2 g/mL\nvolume_fraction: 1%": "particle_density: .*only to convert",
            "shear_over_diffusion: 1": "shear_over_diffusion: .*cannot be mixed with peclet",
            "shear_rate: 1 1/s": "shear_rate: .*cannot be mixed with peclet",
            "mixture: [{length: 2 nm, diameter: 1 nm, share: 1}]": "mixture: .*cannot be mixed",
            "optics: {particle_index: 1.5}": "optics.solvent_index: .*missing",
        }.items()
    ),
    ("peclet: 1\nmixture:\n- {lambda: 5, share: 1}", "3: mixture.lambda: .*Give length"),
    ("peclet: 1\nmixture:\n- {length: 2 nm, diameter: 1 nm}", "3: mixture.share: .*missing"),
    (SPHERE + "rotational_diffusivity: 1 1/s", "1: shear_rate: .*missing"),
    (SPHERE + "interaction_coefficient: 0.01\nflow: planar", "2: .*steady shear only"),
]


@pytest.mark.parametrize(("content", "expected"), REFUSALS, ids=[row[1] for row in REFUSALS])
def test_refusals(refused, content, expected):
    assert re.match(expected, refused(content))
