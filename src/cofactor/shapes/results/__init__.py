"""The result of a fit, with its residuals and its extent."""
