"""The solver's parts, against dense linear algebra."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from scipy.special import eval_legendre
from steady_cases import FLOWS, turned

from hpcsim.model.flow import SHEAR
from hpcsim.model.moments import LONG_AXIS
from hpcsim.model.shapes import ellipsoid
from hpcsim.spectral.basis import clebsch_gordan, rotate, x_eigenvectors
from hpcsim.spectral.frames import LabFrame
from hpcsim.spectral.operators import Layout, Operators, Pattern
from hpcsim.spectral.sphere import harmonics, weights
from hpcsim.spectral.steady.elimination import Elimination

ANGLES = 0.7, 1.1, -0.4


def wigner(degree):
    return rotate(x_eigenvectors(degree), ANGLES, np.eye(2 * degree + 1, dtype=complex))


def plan(degree):
    """A matrix, the values of its entries, and their elimination."""
    operators = Operators(ellipsoid(5, 2), LabFrame.for_flow(SHEAR), degree)
    terms, layout = (SHEAR.gradient, 1 / 2000, 1.0), operators.layout
    places, reach = operators.pattern.places, np.array([2, 1, 2])
    elimination = Elimination(places, layout.lattice, reach, layout.size(4), lambda: None)
    return operators.matrix(*terms), operators.entries(*terms), elimination


def steady(matrix):
    return np.append(1, spsolve(matrix[1:, 1:], -matrix[1:, :1].toarray()))


@pytest.mark.parametrize("degree", [0, 1, 5, 200])
def test_the_central_wigner_function_is_legendres(degree):
    expected = eval_legendre(degree, np.cos(ANGLES[1]))
    assert wigner(degree)[degree, degree] == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("degree, m, n", [(4, 1, 0), (9, -5, 3), (150, 100, -20)])
def test_clebsch_gordan_coefficients_expand_products_of_wigner_functions(degree, m, n):
    functions = {jump: wigner(degree + jump) for jump in range(-2, 3)}
    for mu, nu in (0, 0), (1, -2), (-2, 2), (-1, 1):
        expansion = 0
        for jump, function in functions.items():
            (left,), (right,) = (
                clebsch_gordan(np.array([degree]), np.array([order]), jump, shift)
                for order, shift in ((m, mu), (n, nu))
            )
            expansion += left * right * function[degree + jump + m + mu, degree + jump + n + nu]
        product = wigner(2)[2 + mu, 2 + nu] * functions[0][degree + m, degree + n]
        assert expansion == pytest.approx(product, abs=1e-13)


def test_operators_built_in_slabs_equal_those_built_at_once(monkeypatch):
    operators = Operators(ellipsoid(5, 2), LabFrame.for_flow(SHEAR), 16)
    lab, terms = operators.lab, (np.array([1, 2]), np.arange(3), np.arange(3, 6), np.ones(17))
    whole = operators.pattern.values(*terms)
    monkeypatch.setattr("hpcsim.spectral.basis._STATES_AT_ONCE", 40)
    layout = Layout(lab.symmetry, operators.frame.symmetry, 16, operators.frame.max_order(16))
    assert abs(Pattern(layout, lab.present, lambda: None).values(*terms) - whole).max() < 1e-14


def test_a_frame_for_several_gradients_has_the_symmetry_that_they_share():
    shear, extension, general = (
        turned(FLOWS[name]).gradient for name in ("shear", "planar-extension", "general")
    )
    planar = LabFrame.for_gradients([shear, 1e-6 * extension, 0 * shear])
    assert planar.symmetry.half_turn_y + planar.symmetry.half_turn_z == 1
    for gradient in shear, extension:
        back = planar.axes @ planar.turned(gradient) @ planar.axes.T
        np.testing.assert_allclose(back, gradient, atol=1e-14)
    symmetry = LabFrame.for_gradients([shear, 1e-6 * general]).symmetry
    assert not symmetry.half_turn_y and not symmetry.half_turn_z


@pytest.mark.parametrize("stretch", [(1, 1, 1), (1.3, 0.8, 1), (0.7, 1, 1.2)])
def test_any_stretch_gives_a_rod_the_alignment_of_the_plain_equations(stretch):
    shape, flow, stretch = ellipsoid(4, 1), FLOWS["general"], np.array(stretch, float)
    operators = Operators(shape, LabFrame.for_flow(flow), 16)
    to_moments = operators.moment_map(flow.gradient, 0.1)
    plain = to_moments @ steady(operators.matrix(flow.gradient, 10))[: to_moments.shape[1]]
    basis = harmonics(32, False)
    amounts = weights(shape.drift(flow.gradient, 2), shape.diffusivity(0.1)[0], stretch)
    state = steady(sum(w * matrix for w, matrix in zip(amounts, basis.matrices, strict=True)))
    np.testing.assert_allclose(basis.alignment_map(stretch) @ state, plain[LONG_AXIS], atol=1e-11)


def test_elimination_agrees_with_superlu():
    matrix, values, elimination = plan(22)
    expected = steady(matrix)
    np.testing.assert_allclose(elimination.solve(values, True, lambda: None), expected, atol=1e-9)
    first = elimination.solve(values, False, lambda: None)
    np.testing.assert_allclose(first, expected[: len(first)], atol=1e-9)


@pytest.mark.parametrize("everything", [False, True])
def test_elimination_predicts_its_memory(everything):
    _, values, elimination = plan(40)
    tracemalloc.start()
    elimination.solve(values, everything, lambda: None)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < elimination.memory(everything) < 2 * peak
