"""Dense and sparse factorisations, structured symmetric matrices, and numerical Jacobians."""
