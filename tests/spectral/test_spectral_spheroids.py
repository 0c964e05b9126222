"""Rods and disks in stretched coordinates and in closed form, against the plain expansion."""

import math
from dataclasses import replace

import numpy as np
import pytest
from launching import slow
from references import SLENDER_RODS, label
from steady_cases import FLOWS, UNIAXIAL, solve, turned

from hpcsim.model.flow import SHEAR, Flow
from hpcsim.model.grid import Grid
from hpcsim.model.jeffery import matrix_from_euler
from hpcsim.model.shapes import ellipsoid
from hpcsim.model.study import Case, SolverLimits
from hpcsim.spectral.refinement import Budget, refine
from hpcsim.spectral.steady.wigner import Expansion

MORE_FLOWS = FLOWS | {
    "reversed": Flow.from_gradient(-SHEAR.gradient),
    "turned": turned(SHEAR),
    "vortex": Flow.from_gradient([[0, 1, 0], [-0.9, 0, 0], [0, 0, 0]]),
    "mixed": Flow.from_gradient([[0, 1, 0], [0.01, 0, 0], [0, 0, 0]]),
    "nearly-strain": Flow.from_gradient([[1, 1e-6, 0], [0, 0.2, 0], [1e-6, 0, -1.2]]),
    "rotation": Flow.from_gradient([[0, 1, 0], [-1, 0, 0], [0, 0, 0]]),
}


def plain(case, flow, keep=False):
    budget = Budget(SolverLimits(1e-9, max_time=1e4), lambda: None)
    return Expansion(replace(case, flow=flow), budget, keep)


def assert_agrees_with_the_plain_expansion(case, flow):
    expected = refine(plain(case, flow).moments(), 1e-9).value
    answer, values = solve(case, flow, tolerance=1e-9)
    assert values["converged"]
    np.testing.assert_allclose(answer.steady.mean, expected.mean, rtol=1e-8, atol=1e-8)
    return values


@pytest.mark.parametrize("row", SLENDER_RODS, ids=label)
def test_slender_rods_have_the_reference_viscosity_at_a_low_degree(row):
    case = Case(row["lambda"], 1, row["peclet"])
    _, values = solve(case)
    assert values["converged"] and values["degree"] <= 40
    assert abs(values["eta"] - row["eta"]) <= values["eta_err"] <= 1e-5 * row["eta"]
    assert solve(case, tolerance=1e-7)[1]["eta"] == pytest.approx(row["eta"], rel=1.5e-6)


@pytest.mark.parametrize("kappa", [1, 4])
@pytest.mark.parametrize("flow", ["shear", "half-turn", "general"])
def test_the_stretch_agrees_with_the_plain_expansion(kappa, flow):
    assert assert_agrees_with_the_plain_expansion(Case(4, kappa, 2), FLOWS[flow])["degree"] > 0


@pytest.mark.parametrize("kappa", [1, 4])
@pytest.mark.parametrize("peclet", [0.02, 2])
@pytest.mark.parametrize("rates", [(1, -0.5, -0.5), (1, -1, 0), (0.7, 0.3, -1)])
def test_the_closed_form_agrees_with_the_plain_expansion(kappa, peclet, rates):
    flow = turned(Flow.from_gradient(np.diag(rates)))
    assert assert_agrees_with_the_plain_expansion(Case(4, kappa, peclet), flow)["degree"] == 0


@pytest.mark.parametrize("flow", MORE_FLOWS)
@pytest.mark.parametrize("lam", [slow(1.0001), 1e5])
def test_every_spheroid_converges_in_every_flow_at_any_peclet(flow, lam):
    for kappa in 1, lam:
        for peclet in 1e-9, 1e-3, 1e9, 1e40:
            answer, values = solve(Case(lam, kappa, peclet), MORE_FLOWS[flow], tolerance=1e-4)
            assert values["converged"], answer.warnings
            assert np.linalg.eigvalsh(values["n3n3"]).min() > -3 * values["n3n3_err"].max()


def test_a_near_sphere_aligns_in_an_extension_that_is_strong_enough():
    _, values = solve(Case(1 + 1e-8, 1, 1e12), UNIAXIAL)
    assert values["converged"] and values["n3n3"][0, 0] == pytest.approx(1, abs=1e-3)


def test_in_weak_noise_a_very_slender_rods_stress_scales_with_its_time_out_of_line():
    """That share of the time is proportional to 1/λ."""
    shapes = ellipsoid(1e4, 1), ellipsoid(1e5, 1)
    scaled = [
        (solve(Case(shape.aspect_ratio, 1, 1e20))[1]["eta"] - 2)
        * shape.aspect_ratio
        / shape.normal_stresslet[2]
        for shape in shapes
    ]
    assert scaled[1] == pytest.approx(scaled[0], rel=1e-3)


def test_the_coefficients_keep_their_digits_at_the_largest_aspect_ratio():
    lam = 1e5
    rod, eccentricity = ellipsoid(lam, 1), math.sqrt(1 - lam**-2)
    # Perrin's drag of a rod about a short axis, in which ln((1 + e)/(1 − e)) = 2 ln(λ(1 + e)).
    logarithm = 2 * math.log(lam * (1 + eccentricity))
    drag = (
        8 * eccentricity**3 * (lam**2 + 1) / ((1 + eccentricity**2) * logarithm - 2 * eccentricity)
    )
    assert rod.resistance[0] == pytest.approx(drag, rel=1e-13)
    assert rod.depolarisation.sum() == pytest.approx(1, rel=1e-14)
    assert rod.drift(SHEAR.gradient, 2)[1, 0] == pytest.approx(-1 / (lam**2 + 1), rel=1e-15)


@pytest.mark.parametrize("axial, peclet", [slow(0.25, 1e5), slow(-4e-5, 2e8)])
def test_a_density_with_many_scales_converges(axial, peclet):
    """A pinched ring, and a power law about the vorticity."""
    flow = Flow.from_gradient(SHEAR.gradient + axial * np.diag([-0.5, -0.5, 1]))
    (_, rough), (_, fine) = (solve(Case(5e3, 5e3, peclet), flow, tolerance=t) for t in (1e-3, 1e-5))
    assert fine["converged"]
    assert abs(rough["eta"] - fine["eta"]) < rough["eta_err"]


def test_results_are_smooth_in_peclet_where_the_degree_changes():
    found = [solve(Case(80, 1, peclet))[1] for peclet in np.geomspace(1e-3, 1e-1, 61)]
    assert len({values["degree"] for values in found}) > 2
    # Differences of this order leave only the jumps, some tenfold.
    jumps = np.diff(np.log([values["eta_total"] for values in found]), 6)
    assert abs(jumps).max() < 3e-6


def test_a_rods_cells_agree_with_the_plain_series():
    case, grid = Case(4, 1, 2), Grid.for_shape(4, 16, 8, 4)
    expected = refine(plain(case, FLOWS["general"], True).densities(grid), 1e-7).value
    answer, _ = solve(case, FLOWS["general"], grid, tolerance=1e-8)
    assert answer.details["distribution_converged"]
    np.testing.assert_allclose(answer.density, expected, atol=1e-6 * expected.max())


@pytest.mark.validation
def test_a_disks_cells_agree_with_the_plain_series(monkeypatch):
    case, grid = Case(4, 4, 2), Grid.for_shape(4, 8, 6, 4)
    expected, _ = solve(case, FLOWS["general"], grid)
    monkeypatch.setattr("hpcsim.spectral.steady.spheroid.BROAD_DEGREE", 0)
    answer, _ = solve(case, FLOWS["general"], grid)
    assert answer.details["distribution_converged"]
    assert 0 < (abs(answer.density - expected.density) * grid.weights).sum() < 2e-4


@pytest.mark.parametrize(
    "kappa, flow",
    [
        (1, SHEAR),
        (1, turned(UNIAXIAL)),
        (1, FLOWS["general"]),
        slow(1e5, SHEAR),
        slow(1e5, turned(FLOWS["planar-extension"])),
    ],
)
def test_a_peak_narrower_than_a_cell_has_a_distribution_with_the_right_moments(kappa, flow):
    case, grid = Case(1e5, kappa, 1e4), Grid.for_shape(1e5, 48, 32, 32)
    answer, values = solve(case, flow, grid, tolerance=1e-5 if kappa == 1 else 1e-4)
    assert answer.details["distribution_converged"] and not answer.warnings
    axes = matrix_from_euler(*np.ix_(grid.phi, np.arccos(grid.cos_theta), grid.psi))
    moments = np.einsum("abc,abcij,abcik->ijk", answer.density * grid.weights, axes, axes)
    # A cell's centre stands for the whole of it.
    np.testing.assert_allclose(moments, [values[f"n{i}n{i}"] for i in (1, 2, 3)], atol=0.05)


def test_the_peak_of_a_slender_rod_in_weak_noise_has_jefferys_shape():
    """Every orbit has tan φ = λ tan(phase), with a phase that is uniform."""
    lam, grid = 1e4, Grid.for_shape(1e4, 96, 8, 4)
    answer, _ = solve(Case(lam, 1, 1e20), grid=grid)
    phase = np.unwrap(np.arctan(lam * np.tan(grid.phi_edges - np.pi / 2)), period=np.pi)
    shares = (answer.density * grid.weights).sum(axis=(1, 2))
    np.testing.assert_allclose(shares, np.diff(phase) / np.pi, rtol=1e-4)
