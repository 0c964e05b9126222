"""The solver's results, against reference values, exact solutions and the equation itself."""

import json
import subprocess
import sys

import numpy as np
import pytest
from launching import slow
from references import SPHEROID_ALIGNMENT, STEADY_SHEAR, label
from scipy.integrate import quad
from steady_cases import FLOWS, TURN, UNIAXIAL, solve, turned

from hpcsim.model.flow import NAMED_GRADIENTS, SHEAR, Flow
from hpcsim.model.grid import UNIFORM_DENSITY, Grid
from hpcsim.model.jeffery import angular_velocity, matrix_from_euler, observe
from hpcsim.model.moments import ISOTROPIC
from hpcsim.model.study import Case, SolverLimits
from hpcsim.spectral.refinement import Budget
from hpcsim.spectral.steady import solve_steady, steady_seconds
from tools.accuracy.solver_errors import error_ratio, random_cases

# Rows that take too long at the default tolerance, and the one they get.
SLOW_ROWS = {
    "5-3-2000": 1e-4,
    "10-2-200": 2e-4,
    "10-5-200": 2e-4,
    "10-2-3000": 3e-3,
    "10-5-3000": 3e-3,
}


def reference_rows():
    for row in STEADY_SHEAR:
        triaxial = row["kappa"] not in (1, row["lambda"])
        marks = [pytest.mark.validation] if triaxial and row["peclet"] > 10 else []
        yield pytest.param(row, id=label(row), marks=marks)


@pytest.mark.parametrize("row", list(reference_rows()))
def test_steady_shear_matches_the_reference(row):
    case = Case(row["lambda"], row["kappa"], row["peclet"])
    tolerance = SLOW_ROWS.get(label(row), 1e-5)
    solution, values = solve(case, tolerance=tolerance)
    assert values["converged"] and not solution.warnings
    relative = 1e-6 + row["eta_change"]
    for name in ("eta", "eta_total"):
        assert values[name] == pytest.approx(row[name], rel=relative + tolerance / 5)
    for name in ("eta_brownian", "n1", "n2"):
        slack = values[f"{name}_err"] + 10 * relative * abs(row[name])
        assert abs(values[name] - row[name]) <= slack, name
    for name, index in {"xx": (0, 0), "xy": (0, 1), "zz": (2, 2)}.items():
        assert values["n3n3"][index] == pytest.approx(row[f"n3n3_{name}"], abs=relative + tolerance)


@pytest.mark.parametrize("lam", [2, 5, 10])
def test_rods_align_as_published(lam):
    resistance = Case(lam, 1, 1).body.resistance[0]
    for row in SPHEROID_ALIGNMENT:
        _, values = solve(Case(lam, 1, row["shear_over_diffusion"] / resistance))
        assert values["converged"]
        assert 1 - values["n3n3"][2, 2] == pytest.approx(row[f"lambda_{lam}"], abs=2e-6)


@pytest.mark.parametrize("kappa", [1, 2.5, 6])
@pytest.mark.parametrize("flow", ["shear", "general"])
def test_weak_flow_has_the_zero_shear_viscosity(kappa, flow):
    case = Case(6, kappa, 1e-7)
    _, values = solve(case, FLOWS[flow])
    assert values["converged"]
    assert values["eta"] == pytest.approx(case.body.isotropic_viscosity, rel=1e-6)
    assert values["eta_total"] == pytest.approx(case.body.zero_shear_viscosity, rel=1e-6)


@pytest.mark.parametrize("kappa", [1, 2.5, 6])
@pytest.mark.parametrize("peclet", [1e-11, 1e-30, 1e-310])
@pytest.mark.parametrize("flow", ["shear", "planar-extension"])
def test_the_brownian_stress_keeps_its_digits_in_a_very_weak_flow(kappa, peclet, flow):
    case = Case(6, kappa, peclet)
    _, values = solve(case, FLOWS[flow])
    assert values["converged"]
    assert values["eta_total"] == pytest.approx(case.body.zero_shear_viscosity, rel=1e-10)
    assert values["eta_total_err"] < 1e-9


@pytest.mark.parametrize("flow", [*map(Flow.named, NAMED_GRADIENTS), FLOWS["general"]])
def test_a_sphere_has_five_times_the_strain_as_its_stress(flow):
    _, values = solve(Case(1, 1, 1e9), flow)
    assert values["converged"]
    np.testing.assert_allclose(values["stress"], 5 * flow.strain, atol=1e-12)


def test_without_flow_the_density_is_uniform_and_there_is_no_viscosity():
    solution, values = solve(Case(4, 2, 10), Flow.named("none"), Grid.for_shape(4, 8, 4, 4))
    assert values["converged"] and not solution.warnings
    assert np.isnan(values["eta"])
    np.testing.assert_allclose(solution.density, UNIFORM_DENSITY, rtol=1e-12)


@pytest.mark.parametrize("kappa, axis", [(1, "n3n3"), (4, "n1n1")])
@pytest.mark.parametrize("peclet", [0.3, 30])
def test_a_spheroid_in_uniaxial_extension_has_the_boltzmann_moments(kappa, axis, peclet):
    case = Case(4, kappa, peclet)
    ratio = 4 if kappa == 1 else 1 / 4
    strength = 0.75 * peclet * case.body.resistance[1] * (ratio**2 - 1) / (ratio**2 + 1)

    def moment(power):
        return quad(lambda x: x**power * np.exp(strength * x * x - max(strength, 0)), 0, 1)[0]

    _, values = solve(case, UNIAXIAL, tolerance=1e-9)
    assert values["converged"]
    assert values[axis][0, 0] == pytest.approx(moment(2) / moment(0), abs=1e-9)


@pytest.mark.parametrize("kappa, axis", [(1, 2), (4, 0)])
def test_a_spheroid_in_pure_strain_has_the_boltzmann_density(kappa, axis):
    case, grid = Case(4, kappa, 0.3), Grid.for_shape(4, 8, 6, 4)
    flow = turned(UNIAXIAL if kappa == 1 else FLOWS["planar-extension"])
    solution, _ = solve(case, flow, grid, tolerance=1e-9)
    nodes, weights = np.polynomial.legendre.leggauss(12)

    def points(edges):
        return edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2

    phi, theta, psi = np.ix_(
        *(
            points(e).ravel()
            for e in (grid.phi_edges, np.arccos(grid.cos_theta_edges), grid.psi_edges)
        )
    )
    n = matrix_from_euler(phi, theta, psi)[..., axis, :]
    strength = case.peclet * case.body.resistance[1] * (15 / 17 if kappa == 1 else -15 / 17) / 2
    exact = np.exp(strength * ((n @ flow.strain) * n).sum(axis=-1)) * np.sin(theta)
    exact = exact.reshape(grid.shape[0], 12, grid.shape[1], 12, grid.shape[2], 12)
    exact = np.einsum("aibjck,i,j,k->abc", exact, weights, weights, weights)
    exact *= (
        np.diff(np.arccos(grid.cos_theta_edges))[:, None] / np.diff(grid.cos_theta_edges)[:, None]
    )
    np.testing.assert_allclose(solution.density, exact / (exact * grid.weights).sum(), rtol=1e-7)


@pytest.mark.parametrize("kappa", [slow(1.5), 3])
@pytest.mark.parametrize("flow", FLOWS)
def test_the_density_is_stationary_and_has_the_averages(kappa, flow):
    """Jeffery's motion and diffusion, evaluated on the grid, leave every ⟨nⁱnⁱ⟩ unchanged."""
    case, flow = Case(4, kappa, 0.2), turned(FLOWS[flow])
    turn = np.linspace(0, np.pi, 33)
    grid = Grid(turn, np.cos(turn[::-1]), turn - np.pi / 2)
    solution, _ = solve(case, flow, grid, tolerance=1e-3)
    averages = (
        np.delete(solution.steady.mean.reshape(4, 6), 1, axis=0) + [[0], [1], [1]] * ISOTROPIC
    )
    probability = (solution.density * grid.weights).ravel()
    angles = np.ix_(grid.phi, np.arccos(grid.cos_theta), grid.psi)
    axes = matrix_from_euler(*angles).reshape(-1, 3, 3)
    np.testing.assert_allclose(
        probability @ observe(case.body, flow, axes), averages.ravel(), rtol=3e-3, atol=3e-3
    )
    omega = np.einsum("pi,pia->pa", angular_velocity(case.body, flow, axes), axes)
    drift = np.einsum("p,pia,pib->iab", probability, np.cross(omega[:, None], axes), axes)
    moments = np.einsum("p,pia,pib->iab", probability, axes, axes)
    diffusivity = case.body.diffusivity(case.peclet)
    for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        spreading = 2 * diffusivity[j] * (moments[k] - moments[i])
        spreading += 2 * diffusivity[k] * (moments[j] - moments[i])
        assert abs(drift[i] + drift[i].T + spreading).max() < 0.02 * abs(spreading).max() + 1e-3


@pytest.mark.parametrize("flow", FLOWS)
def test_rotating_the_flow_rotates_the_stress(flow):
    case = Case(3, 2, 0.3)
    (_, plain), (_, rotated) = solve(case, FLOWS[flow]), solve(case, turned(FLOWS[flow]))
    for name in ("stress", "n1n1", "n3n3"):
        np.testing.assert_allclose(rotated[name], TURN @ plain[name] @ TURN.T, atol=1e-7)


@pytest.mark.validation
@pytest.mark.parametrize("flow", [name for name in FLOWS if name != "general"])
def test_using_a_symmetry_of_the_flow_changes_nothing(flow):
    case = Case(3, 2, 0.3)
    nudged = Flow.from_gradient(FLOWS[flow].gradient + 1e-9 * FLOWS["general"].gradient)
    np.testing.assert_allclose(
        solve(case, nudged)[0].steady.mean, solve(case, FLOWS[flow])[0].steady.mean, atol=1e-7
    )


@pytest.mark.parametrize("kappa, nearly", [(1, 1 + 1e-9), (4, 4 - 1e-9)])
def test_a_near_spheroid_agrees_with_the_spheroid(kappa, nearly):
    np.testing.assert_allclose(
        solve(Case(4, nearly, 5))[0].steady.mean, solve(Case(4, kappa, 5))[0].steady.mean, atol=1e-6
    )


def assert_errors_are_honest(case, flow, tolerance):
    (_, rough), (_, fine) = (solve(case, flow, tolerance=t) for t in (tolerance, tolerance / 100))
    assert rough["converged"] and fine["converged"]
    assert error_ratio(rough, fine) <= 1


@pytest.mark.parametrize(
    "case", [Case(20, 1, 300), Case(8, 8, 1e4), Case(200, 200, 1e7), Case(4, 2, 10)], ids=str
)
def test_errors_cover_the_distance_to_a_finer_solution(case):
    assert_errors_are_honest(case, SHEAR, 1e-3)


@pytest.mark.validation
@pytest.mark.parametrize("seed", range(12))
def test_errors_are_honest_for_random_cases(seed):
    shape, width, noise = np.random.default_rng(seed).uniform(size=3)
    lam = 1.5 * 4**shape
    assert_errors_are_honest(Case(lam, lam**width, 10 * 40**noise / lam), SHEAR, 1e-3)


@pytest.mark.parametrize("case", [case for _, case in random_cases(16, False, seed=2)], ids=str)
def test_errors_are_honest_for_random_spheroids_in_random_flows(case):
    assert_errors_are_honest(case, case.flow, 1e-3)


def test_too_little_memory_gives_a_flagged_value_with_an_honest_error():
    (row,) = (row for row in STEADY_SHEAR if label(row) == "10-5-200")
    solution, values = solve(Case(10, 5, 200), max_memory=3e7)
    assert not values["converged"]
    assert "solver.max_memory" in str(solution.warnings[0]) and "walkers" in str(
        solution.warnings[0]
    )
    assert 1e-5 < abs(values["eta"] - row["eta"]) < values["eta_err"]


@pytest.mark.parametrize("kappa", [1, 30])
def test_the_solver_gives_up_on_an_unresolved_case_and_reports_no_numbers(kappa):
    case, grid = Case(1000, kappa, 1e5), Grid.for_shape(10, 8, 4, 4)
    solution, values = solve(case, grid=grid, max_memory=1e7)
    assert not values["converged"]
    kinds = [warning.kind for warning in solution.warnings]
    assert kinds == ["steady state not converged", "distribution not converged"]
    assert "solver.max_memory" in str(solution.warnings[0])
    assert np.isnan(solution.steady.mean).all() and np.isnan(values["eta_err"])
    assert np.isnan(solution.density).all() and not solution.details["distribution_converged"]


def test_the_solver_gives_up_early_on_a_hopeless_case():
    budget = Budget(SolverLimits(max_work=3))
    solution = solve_steady(Case(1000, 30, 1e5), budget)
    assert budget.work_spent < 0.5
    assert solution.details["degree"] < 40 and np.isnan(solution.steady.mean).all()
    assert "solver.max_time" in str(solution.warnings[0]) and "walkers" in str(solution.warnings[0])


@pytest.mark.parametrize("kappa", [1, 2])
def test_the_solver_gives_up_without_time(kappa):
    solution, values = solve(Case(5, kappa, 1), max_time=1e-9)
    assert not values["converged"] and np.isnan(solution.steady.mean).all()
    assert "solver.max_time" in str(solution.warnings[0])


def test_the_solver_gives_up_on_a_tolerance_below_rounding():
    solution, values = solve(Case(5, 1, 1), tolerance=1e-15)
    assert not values["converged"] and "rounding" in str(solution.warnings[0])
    assert values["eta"] == pytest.approx(solve(Case(5, 1, 1))[1]["eta"], rel=1e-6)


@pytest.mark.validation
def test_a_density_that_does_not_fit_is_flagged_and_spares_the_averages():
    solution, values = solve(Case(5, 2, 20), grid=Grid.for_shape(5, 96, 64, 64), max_memory=5.5e7)
    assert values["converged"]
    (warning,) = solution.warnings
    assert warning.kind == "distribution not converged" and "solver.max_memory" in str(warning)


def test_poll_can_interrupt():
    calls = iter(range(200))

    def poll():
        if next(calls, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve_steady(Case(10, 5, 3000), Budget(SolverLimits(), poll))


def test_noiseless_particles_are_refused():
    with pytest.raises(ValueError, match="Péclet"):
        solve(Case(2, 1, np.inf))


def test_estimated_seconds_rank_cases_and_foresee_giving_up():
    cases = [Case(1e5, 1, 1e9), Case(8, 2, 1), Case(8, 2, 10), Case(10, 2, 200), Case(10, 5, 3000)]
    seconds = [steady_seconds(case, SolverLimits()) for case in cases]
    assert (np.diff(seconds) > 0).all() and np.isinf(seconds[-1])
    assert np.isinf(steady_seconds(cases[3], SolverLimits(max_time=0.1)))
    assert steady_seconds(cases[3], SolverLimits(1e-2)) < seconds[3]


@pytest.mark.validation
def test_an_answer_does_not_depend_on_what_was_solved_before():
    cases = [(8, 2, 0.3), (100, 1, 10), (100, 100, 1e4), (4, 3, 1), (9, 1, 1e-3)]
    script = (
        "import json, sys; from hpcsim.spectral.steady import *; from hpcsim.model.study import *\n"
        "from hpcsim.spectral.refinement import Budget\n"
        "cases = [Case(*each) for each in json.loads(sys.argv[1])]\n"
        "print([solve_steady(case, Budget(SolverLimits())).steady.mean.tolist() for case in cases])"
    )
    forward, backward = (
        json.loads(subprocess.check_output([sys.executable, "-c", script, json.dumps(order)]))
        for order in (cases, cases[::-1])
    )
    assert forward == backward[::-1]
