"""Sequential adjustment: normal equations with named unknowns, as a caller gets them."""
