"""Covariances that a file has rounded, and the eigenvalues that are zero within that rounding.

The covariance of a free network is singular. Printed to six digits, its zero eigenvalues become
small numbers of either sign. To first order, errors of at most E in the entries of a correlation
matrix move the eigenvalue of a unit vector u by at most |u|ᵀ E |u|.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import EPS, Flags, Floats, Matrix
from cofactor.errors import AccuracyWarning, warn
from cofactor.linalg.symmetric import SymmetricMatrix

# Entries with fewer digits are taken to be meant as they stand, and more are as good as all.
_FEWEST_DIGITS = 5
_MOST_DIGITS = 11
# The relative error of six digits, which is assumed for a matrix that does not show its own, as
# after a multiplication by the variance factor. It also covers a computation in single precision.
_ASSUMED_ERROR = 5e-6
# Rounded entries use their digits, and differ. A few round numbers, such as 1 and 1.000001, do not.
_LEAST_DISTINCT = 3
_FULL_SHARE_FROM = 0.25
# The next eigenvalue must be this many times their rounding for the small ones to be a rank defect.
_GAP_FROM = 100.0

# A true null row has a variance of EPS² over the next eigenvalue, which is 1e-12 or more.
_LOST_FROM = 1e-18
_CANCELLED_UP_TO = 1e-9  # the share of its terms that a singular covariance may leave of it


class Rounding(NamedTuple):
    """For each eigenvalue: by how much rounding may have moved it, and if it is a zero."""

    bounds: Floats
    null: Flags


def printed_errors(block: Floats) -> Floats | None:
    """A bound on the rounding of each entry, if their digits show that they were printed.

    That is with so many significant digits, or with so many decimals.
    """
    magnitudes = np.abs(block[block != 0])
    decades = 10.0 ** np.floor(np.log10(magnitudes))
    digits = _digits(magnitudes / decades)
    most = int(digits.max(initial=0))
    if not _FEWEST_DIGITS <= most <= _MOST_DIGITS:
        return None
    is_long = digits >= min(most - 1, _FEWEST_DIGITS)
    if is_long.mean() < _FULL_SHARE_FROM or len(np.unique(magnitudes[is_long])) < _LEAST_DISTINCT:
        return None
    last_decimal = (decades * 10.0 ** (1 - digits)).min()
    errors = np.zeros(block.shape)
    errors[block != 0] = np.maximum(decades * 10.0 ** (1 - most), last_decimal) / 2
    return errors


def may_be_printed(variances: Floats) -> Flags:
    """A quick test on the positive diagonals (m, k) of many blocks."""
    digits = _digits(variances / 10.0 ** np.floor(np.log10(variances))).max(axis=1)
    return (digits >= _FEWEST_DIGITS - 1) & (digits <= _MOST_DIGITS)  # the last may be a zero


def rounding_of(
    block: Floats, deviations: Floats, values: Floats, vectors: Floats, is_negative: bool
) -> Rounding:
    """That of one block, whose correlation matrix has these eigenvalues, rising, and vectors.

    A least eigenvalue that `is_negative` is a sign of rounding, even where the digits give none.
    """
    errors = printed_errors(block)
    if errors is None:
        errors = _ASSUMED_ERROR * np.abs(block) if is_negative else np.zeros(block.shape)
    weighted = np.abs(vectors) / np.where(deviations > 0, deviations, np.inf)[:, None]
    bounds = (weighted * (errors @ weighted)).sum(axis=0)
    count = int((values <= bounds).sum())
    has_gap = 0 < count < len(values) and values[count] > _GAP_FROM * np.abs(values[:count]).max()
    return Rounding(bounds, np.arange(len(values)) < count * has_gap)


def warn_of_lost_variances(rows: Matrix, cov: SymmetricMatrix) -> None:
    """Warn if a sum or product, once it is written out, has null rows that its terms do not have.

    `rows` are those null rows as functions of quantities with the covariance `cov`. From these, a
    variance comes with twice the digits that the written matrix holds.
    """
    if not rows.shape[0]:
        return
    uncorrelated = (rows * rows) @ cov._diagonal()
    if (cov._product_diagonal(rows, rows) > _LOST_FROM + _CANCELLED_UP_TO * uncorrelated).any():
        warn(
            "some errors are so small beside those that they are added to that they count as "
            "zero; give the large ones unknowns of their own",
            AccuracyWarning,
        )


def _digits(mantissas: Floats) -> Floats:
    """The significant digits of numbers from 1 to 10; one more than the most, for any longer."""
    digits = np.full(mantissas.shape, _MOST_DIGITS + 1.0)
    for count in range(_MOST_DIGITS, 0, -1):
        scaled = mantissas * 10.0 ** (count - 1)
        fits = np.abs(scaled - np.rint(scaled)) <= 8 * EPS * scaled  # a few roundings
        if not fits.any():
            break
        digits[fits] = count
    return digits
