"""The estimators: each checks its input and hands its linearisation to the engine."""
