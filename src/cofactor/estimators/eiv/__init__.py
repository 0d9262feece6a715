"""Errors in variables: conditions that are linear in the observations and in their coefficients.

Total least squares, lines and coordinate transformations are all of this kind. `bilinear` states
the conditions and `covariance` their errors. `model` chooses how the engine gets them: as `fused`
where the rows are independent, and as `general` otherwise. `regression` and `rayleigh` run the
adjustment of [A l].
"""
