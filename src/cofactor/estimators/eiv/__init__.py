"""Errors in variables: conditions that are linear in the observations and in their coefficients.

Total least squares, lines and coordinate transformations are all of this kind. `bilinear` states
the conditions and `errors` their covariance. `model` gives them to the engine, through `rowwise`
where the rows are independent, and through `contraction` otherwise.
"""
