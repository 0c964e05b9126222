"""The solver's parts, against dense linear algebra."""

import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from scipy.special import eval_legendre

from hpcsim.physics.ellipsoid import Ellipsoid
from hpcsim.physics.flow import SHEAR
from hpcsim.spectral.elimination import Elimination
from hpcsim.spectral.equations import Equations
from hpcsim.spectral.old_frames import BodyFrame, LabFrame
from hpcsim.spectral.wigner import clebsch_gordan, rotate, x_eigenvectors

ANGLES = 0.7, 1.1, -0.4


def wigner(degree):
    return rotate(x_eigenvectors(degree), ANGLES, np.eye(2 * degree + 1, dtype=complex))


def plan(degree):
    equations = Equations(LabFrame.for_flow(SHEAR), BodyFrame(Ellipsoid(5, 2)), 2000, degree)
    matrix = equations.matrix(lambda: None)
    return matrix, Elimination(matrix, *equations.lattice(), equations.size(4), lambda: None)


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
    whole, _ = plan(16)
    monkeypatch.setattr("hpcsim.spectral.basis._STATES_AT_ONCE", 40)
    assert abs(plan(16)[0] - whole).max() < 1e-14


def test_elimination_agrees_with_superlu():
    matrix, elimination = plan(22)
    expected = np.append(1, spsolve(matrix[1:, 1:], -matrix[1:, :1].toarray()))
    np.testing.assert_allclose(elimination.solve(True, lambda: None), expected, atol=1e-9)
    first = elimination.solve(False, lambda: None)
    np.testing.assert_allclose(first, expected[: len(first)], atol=1e-9)


@pytest.mark.parametrize("everything", [False, True])
def test_elimination_predicts_its_memory(everything):
    _, elimination = plan(40)
    tracemalloc.start()
    elimination.solve(everything, lambda: None)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < elimination.memory(everything) < 2 * peak
