"""The libraries that factorise a sparse symmetric matrix."""
