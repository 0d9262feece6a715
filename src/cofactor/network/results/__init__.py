"""The result of a network's adjustment, and its tables."""
