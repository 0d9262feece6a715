"""The Gauss-Newton loop with Levenberg-Marquardt damping, and its step strategies."""
