import math

import pytest

from hpcsim.observables.report import _with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (3.470903, 0.00712, "3.4709 ± 0.0071"),
        (1662.4, 551.0, "1662 ± 551"),
        (-0.12453077937, 4.7e-10, "-0.12453077937 ± 5e-10"),
        (0.00089290029, 6e-12, "0.00089290029 ± 6e-12"),
        (2.5000000000000004, 0.0, "2.5 ± 0"),
        (0.0, 2e-16, "0 ± 2e-16"),
        (2.74227, math.nan, "2.74227"),
        (math.nan, math.nan, "-"),
    ],
)
def test_a_value_keeps_the_digits_that_its_error_allows(value, error, text):
    assert _with_error(value, error) == text
