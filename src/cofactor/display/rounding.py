"""Numbers written with the digits that their uncertainty supports."""

import math

# An uncertainty below this fraction of its value, about half of EPS, is rounding alone.
_RESOLUTION = 1e-16
_DIGITS_OF_A_DOUBLE = 15  # the most that it always holds
_DIGITS_IF_EXACT = 12  # for a value without an uncertainty; few enough to hide rounding errors
# The powers of ten at which a number in fixed notation may end. Past them it is mostly zeros.
_FIXED_NOTATION = range(-12, 5)


def with_uncertainty(value: float, guide: float, *deviations: float) -> list[str]:
    """Write `value` to the second digit of the uncertainty `guide`, and `deviations` to two digits.

    >>> with_uncertainty(4.4812345, 0.000312, 0.000312)
    ['4.48123', '0.00031']
    """
    resolution = _RESOLUTION * abs(value)
    if guide < resolution < math.inf:
        guide = 0.0
        deviations = tuple(0.0 if d <= resolution else d for d in deviations)
    return [_rounded(value, guide), *(_rounded(d, d) for d in deviations)]


def _rounded(value: float, uncertainty: float) -> str:
    """Write `value` to the second significant digit of `uncertainty`, and NaN as a dash."""
    if math.isnan(value):
        return "-"
    if not 0 < uncertainty < math.inf or math.isinf(value):
        return f"{value:.{_DIGITS_IF_EXACT}g}"
    two_digits = float(f"{uncertainty:.1e}")  # 0.00996 becomes 0.010, which ends a place sooner
    # The powers of ten of the last and of the first digit.
    last = math.floor(math.log10(two_digits)) - 1
    first = math.floor(math.log10(abs(value))) if value else last
    if first - last + 1 > _DIGITS_OF_A_DOUBLE:
        return f"{value:.{_DIGITS_OF_A_DOUBLE}g}"
    if last in _FIXED_NOTATION:
        rounded = round(value, -last) + 0.0  # the sum turns −0 into 0
        return f"{rounded:.{max(-last, 0)}f}"
    return f"{value:.{max(first - last, 0)}e}"
