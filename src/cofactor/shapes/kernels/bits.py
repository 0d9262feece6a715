"""Functions of a float that are read from its bits. They call nothing, so loops stay vectorised."""

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import peek
from cofactor.compiled.jit import inline

_EXPONENT_BIAS = 1023
_EXPONENT_MASK = 0x7FF
_MANTISSA_BITS = 52
_ROOT_OF_HALF = int(np.sqrt(0.5).view(np.int64))  # its bits
_LOG_OF_TWO = np.log(2)
_PLACE_MASK = 63


@inline
def exponent_of(x: float) -> int:
    """The k with 2ᵏ ≤ |x| < 2ᵏ⁺¹; the least for 0, and the greatest for infinity and NaN."""
    return (_bits(x) >> _MANTISSA_BITS & _EXPONENT_MASK) - _EXPONENT_BIAS


@inline
def rough_log(x: float) -> float:
    """The logarithm of a positive x to 10⁻⁷; and a finite number for 0.

    With x = 2ᵏ f and f near 1, log f = 2 artanh s for s = (f − 1) / (f + 1).
    """
    k = (_bits(x) - _ROOT_OF_HALF) >> _MANTISSA_BITS
    f = np.int64(_bits(x) - (k << _MANTISSA_BITS)).view(np.float64)
    s = (f - 1) / (f + 1)
    z = s * s
    return np.int32(k) * _LOG_OF_TWO + s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7))))


@inline
def place_of_largest(values: Floats) -> int:
    """That among up to 64 values, to 14 digits; any place if none is positive.

    Positive floats are in the order of their bits, so the place can ride in the last six.
    """
    most = 0
    for k in range(len(values)):
        most = max(most, _bits(peek(values, k)) & ~_PLACE_MASK | k)
    return most & _PLACE_MASK


@inline
def _bits(x: float) -> int:
    """The sign, the exponent and the mantissa, as one whole number."""
    return int(np.float64(x).view(np.int64))
