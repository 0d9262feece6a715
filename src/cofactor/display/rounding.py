"""Numbers written with the digits that their uncertainty supports."""

import math


def with_uncertainty(value: float, guide: float, *deviations: float) -> list[str]:
    """`value` to the second digit of `guide`, and each standard deviation to two digits."""
    if guide < 1e-16 * abs(value) < math.inf:  # rounding alone
        guide, deviations = 0.0, tuple(d * (d > 1e-16 * abs(value)) for d in deviations)
    return [_rounded(value, guide), *(_rounded(d, d) for d in deviations)]


def _rounded(value: float, guide: float) -> str:
    if math.isnan(value):
        return "-"
    if not 0 < guide < math.inf or math.isinf(value):
        return f"{value:.12g}"
    last = math.floor(math.log10(float(f"{guide:.1e}"))) - 1
    first = math.floor(math.log10(abs(value))) if value else last
    if first - last > 14:
        return f"{value:.15g}"
    if -12 <= last <= 4:
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    return f"{value:.{max(first - last, 0)}e}"
