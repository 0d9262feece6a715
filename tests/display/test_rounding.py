import math

import pytest

from cofactor.display.rounding import with_uncertainty


@pytest.mark.parametrize(
    ("value", "deviation", "expected"),
    [
        (4.4812345, 0.000312, ["4.48123", "0.00031"]),
        (5240000.12345, 0.00996, ["5240000.123", "0.010"]),
        (-1e-9, 0.02, ["0.000", "0.020"]),
        (123456.0, 2345.0, ["123500", "2300"]),
        (1.23456e-20, 2e-23, ["1.2346e-20", "2.0e-23"]),
        (1.5, 0.0, ["1.5", "0"]),
        (1.5, math.nan, ["1.5", "-"]),
    ],
)
def test_a_value_ends_at_the_second_digit_of_its_deviation(value, deviation, expected):
    assert with_uncertainty(value, deviation, deviation) == expected
