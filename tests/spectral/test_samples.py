"""The solver's sum over a sample's sizes."""

import json

import numpy as np
import pytest
from references import FOLDER

from hpcsim import Particle, simulate, solve
from hpcsim.card import study_from_mapping
from hpcsim.model.moments import Answer, Moments
from hpcsim.spectral import samples
from hpcsim.spectral.refinement import Budget

WATER = {"viscosity": "1 mPa s", "temperature": "295 K", "solver": {"max_time": "1 h"}}
ENTRIES = [e for e in json.loads((FOLDER / "cards.json").read_text()) if "optics" in e["card"]]
FIELDS = "eta_total", "n1", "order_parameter", "alignment_angle"


def spread(mean, std, family="lognormal", **keys):
    return {family: {"mean": f"{mean} nm", "std": f"{std} nm"}} | keys


def one_case(length, diameter="8 nm", rate=1000, **keys):
    particle = Particle(length=length, diameter=diameter)
    (case,) = solve(particle, shear_rate=f"{rate} 1/s", **WATER | keys).cases
    return case


def rod_study(length):
    card = {"particle": {"length": length, "diameter": "8 nm"}, "shear_rate": "1000 1/s"}
    return study_from_mapping(card | WATER)


@pytest.mark.parametrize("entry", ENTRIES)
def test_reference_cards(entry):
    keys = entry["card"] | {"solver": WATER["solver"]}
    particle = Particle(**keys.pop("particle")) if "particle" in keys else None
    (case,) = solve(particle, **keys).cases
    assert case["converged"]
    for name, values in entry["expect"].items():
        np.testing.assert_allclose(case[name], values, rtol=1e-4, atol=1e-15)


@pytest.mark.parametrize("length", [spread(400, 0), spread(400, 1e-7), spread(400, 0.05, "schulz")])
def test_a_narrow_distribution_meets_the_single_size(length):
    narrow, single = one_case(length), one_case("400 nm")
    for name in FIELDS:
        assert narrow[name] == pytest.approx(single[name], rel=2e-6)


def test_a_table_drawn_from_a_log_normal_meets_it():
    sigma = np.sqrt(np.log1p(0.35**2))
    draws = 400 * np.random.default_rng(3).lognormal(-(sigma**2) / 2, sigma, (8, 2000))
    tables = [one_case({"table": row, "unit": "nm"}, solver={"tolerance": 1e-3}) for row in draws]
    exact = one_case(spread(400, 140))
    assert len(tables[0].components) < 20
    for name in FIELDS:
        values = [table[name] for table in tables]
        assert abs(np.mean(values) - exact[name]) < 4 * np.std(values, ddof=1) / np.sqrt(8)
        assert np.std(values) < 0.05 * exact[name]


def test_by_volume_is_by_number_with_the_longer_mean():
    by_volume = one_case(spread(500, 250, by="volume"))
    by_number = one_case(spread(400, 200))
    for name in FIELDS:
        assert by_volume[name] == pytest.approx(by_number[name], rel=1e-5)


@pytest.mark.validation
def test_rods_that_become_disks_match_a_direct_sum():
    """The reference is a Gauss–Legendre sum of single particles, on each side of the sphere."""
    case = one_case(spread(20, 8, "schulz"), "15 nm", rate=1e6)
    x, weights = np.polynomial.legendre.leggauss(20)
    lengths = np.concatenate([7.5 + 7.5 * x, 57.5 + 42.5 * x])
    # The volume goes as the length, and the shape of the gamma distribution is (20/8)².
    weights = (
        np.concatenate([7.5 * weights, 42.5 * weights]) * lengths**6.25 / np.exp(lengths / 3.2)
    )
    each = [
        solve(
            Particle(semi_axes=[f"{a / 2} nm" for a in (15, 15, b)]), shear_rate="1e6 1/s", **WATER
        )
        for b in lengths
    ]
    for name in "stress", "n1n1", "n3n3":
        direct = np.average([result.cases[0][name] for result in each], 0, weights)
        assert abs(case[name] - direct).max() < 1e-5 * abs(direct).max()


@pytest.mark.parametrize(("flow", "rate"), [("planar", 3e5), ("planar", 3e8), ("shear", 1e7)])
def test_a_table_whose_sizes_cross_matches_the_sum_of_its_rows(flow, rate):
    lengths = np.append(11 * np.random.default_rng(1).lognormal(0, 0.42, 39), 49)
    case = one_case({"table": lengths, "unit": "nm"}, rate=rate, flow=flow)
    rows = [one_case(f"{length} nm", rate=rate, flow=flow) for length in lengths]
    assert len(case.components) < len(rows)
    stress = np.average([row["stress"] for row in rows], 0, lengths)
    aligned = np.average([row["n3n3" if row["kappa"] == 1 else "n1n1"] for row in rows], 0, lengths)
    assert abs(case["stress"] - stress).max() < 1e-5 * abs(stress).max()
    order = 1.5 * np.linalg.eigvalsh(aligned)[-1] - 0.5
    assert abs(case["order_parameter"] - order) < 2 * case["order_parameter_err"] < 1e-4 * order


def test_errors_cover_the_distance_to_a_finer_sum():
    rough, fine = (one_case(spread(480, 240), solver={"tolerance": t}) for t in (1e-3, 1e-7))
    assert len(rough.components) < len(fine.components)
    for name in FIELDS:
        assert abs(rough[name] - fine[name]) < rough[f"{name}_err"] < 3e-3 * fine[name]


def test_the_curves_of_a_mixture_are_the_sums_of_its_particles():
    particles = (
        Particle(length="200 nm", diameter="9 nm"),
        Particle(diameter="90 nm", thickness="9 nm"),
    )
    protocol = {"steps": [{"duration": "1 ms"}, {"duration": "1 ms", "rate": 0}], "every": "0.1 ms"}
    keys = WATER | {"shear_rate": "5000 1/s", "protocol": protocol}
    (mixed,) = solve(mixture=list(zip(particles, (0.7, 0.3), strict=True)), **keys).cases
    rods, disks = (solve(each, **keys).cases[0].transient["stress"] for each in particles)
    np.testing.assert_allclose(mixed.transient["stress"], 0.7 * rods + 0.3 * disks, atol=1e-4)


@pytest.mark.validation
def test_errors_cover_the_slow_tail_of_a_decay():
    protocol = {"steps": [{"duration": 3}, {"duration": 40, "rate": 0}], "every": 4}
    rough, fine = (
        one_case(spread(150, 45), protocol=protocol, solver={"tolerance": t}).transient
        for t in (1e-2, 1e-5)
    )
    decay, wrong = fine["n3n3"][1:, 0, 1], abs(rough["n3n3"] - fine["n3n3"])[1:, 0, 1]
    assert wrong[-1] > 0.5 * decay[-1]  # by then only particles that were left out are aligned
    assert (wrong <= rough["n3n3_err"][1:, 0, 1]).all()


def test_a_start_up_of_a_distribution_ends_in_its_steady_state():
    case = one_case(spread(200, 30), startup={"until": "20 ms"}, solver={"tolerance": 1e-4})
    assert case["converged"]
    assert case.startup["n1"][-1] == pytest.approx(case["n1"], rel=1e-3)


@pytest.mark.validation
def test_the_walkers_start_up_of_a_sample_has_the_solvers_times_and_values():
    particle = Particle(length=spread(200, 50), diameter="10 nm")
    keys = WATER | {"shear_rate": "5000 1/s", "startup": True}
    solved = solve(particle, **keys | {"solver": {"tolerance": 1e-3}}).cases[0].startup
    walked = simulate(particle, **keys, realizations=256).cases[0].startup
    np.testing.assert_allclose(walked["time"], solved["time"])
    scores = (walked["n3n3"] - solved["n3n3"])[1:] / walked["n3n3_err"][1:]
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6


def test_sizes_with_one_diffusivity_sum_to_their_single_answers():
    """Folgar and Tucker's diffusion does not depend on size, so only the aspect ratio varies."""
    keys = {"interaction_coefficient": 0.01}
    lengths, rate = [20, 200, 2000], {"shear_rate": "1 1/s"}
    sample = Particle(length={"table": lengths, "unit": "um"}, diameter="2 um")
    found = solve(sample, **rate, **keys).cases[0]["n3n3"]
    each = [solve(Particle(n / 2), **keys).cases[0]["n3n3"] for n in lengths]
    np.testing.assert_allclose(found, np.average(each, 0, lengths), atol=2e-5)


def sum_with(response):
    """The sample's parts if every moment of a particle of aspect ratio λ were `response(λ)`."""

    def solve_one(case, budget):
        mean = np.full(24, response(case.lam))
        return Answer("solver", Moments.exact(mean), {}, {"converged": not np.isnan(mean[0])})

    study = rod_study(spread(400, 140))
    return samples.solve_sample(*study.cases, Budget(study.solver), False, solve_one)


def test_a_response_that_swings_with_size_gets_more_particles():
    parts = sum_with(lambda lam: 2 + np.cos(14 * np.log(lam)))
    assert len(parts) > len(sum_with(np.sqrt))
    variance = np.log1p(0.35**2)
    exact = 2 + np.exp(-98 * variance) * np.cos(14 * (np.log(50) + variance / 2))
    assert sum(c.weight * a.steady.mean[0] for c, a in parts) == pytest.approx(exact, rel=1e-5)


def test_a_response_that_cannot_be_summed_is_not_converged():
    answer = sum_with(lambda lam: 2 + np.cos(1e4 * lam))[0][1]
    assert not answer.details["converged"] and answer.warnings[0].kind == samples.NOT_CONVERGED.kind


def test_a_far_tail_without_numbers_is_an_error_and_the_bulk_is_not():
    parts = sum_with(lambda lam: 1.0 if lam < 250 else np.nan)
    answer = parts[0][1]
    assert sum(c.weight * a.steady.mean[0] for c, a in parts) == pytest.approx(1)
    assert answer.steady.deviations[0, 0] > 1e-5
    assert answer.warnings[0].kind == samples.RAREST_LOST.kind
    assert any(
        np.isnan(a.steady.mean[0]) for _, a in sum_with(lambda lam: 1 if lam < 60 else np.nan)
    )
