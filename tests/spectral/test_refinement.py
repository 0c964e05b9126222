"""The refinement loop, on sequences whose limit is known."""

import numpy as np
import pytest

from hpcsim.spectral.refinement import (
    MAX_TIME,
    BudgetExceeded,
    Estimate,
    changes,
    not_converged,
    refine,
    windows,
)

SERIES = not_converged("series")


def route(values, limit=MAX_TIME):
    for degree, results in enumerate(windows(map(np.array, values))):
        yield Estimate(results[-1], float(np.linalg.norm(changes(results))), degree)
    raise BudgetExceeded(limit)


def test_two_levels_that_agree_by_accident_do_not_end_it():
    found = refine(route([3, 2, 1.5, 1.5, *(1 + 0.1 ** np.arange(1, 12))]), 1e-6)
    assert found.converged and not found.warnings(SERIES)
    assert abs(found.value - 1) < found.error <= 1e-6


def test_a_budget_that_ends_leaves_the_last_value_and_names_the_limit():
    found = refine(route(1 + 0.1 ** np.arange(1, 7)), 1e-9)
    (warning,) = found.warnings(SERIES)
    assert found.value == 1 + 0.1**6 and not found.converged
    assert warning.kind == "series not converged"
    assert f"within {MAX_TIME}" in str(warning) and "Raise that limit" in str(warning)


@pytest.mark.parametrize("last", [5.0, np.nan])
def test_a_level_without_digits_discredits_those_before_it(last):
    found = refine(route([1.003, 1.002, 1.001, 1, last], "degree 4, the highest"), 1e-9)
    assert found.value is None and not found.converged
    assert "no values" in str(found.warnings(SERIES)[0])


def test_an_error_that_has_stalled_is_put_down_to_rounding():
    found = refine(route(1 + 1e-8 * (-1) ** np.arange(100)), 1e-12, patience=3)
    assert found.degree == 3 and "rounding" in str(found.warnings(SERIES)[0])
