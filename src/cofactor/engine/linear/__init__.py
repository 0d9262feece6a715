"""The linear least-squares step, dense or sparse, and normal equations."""
