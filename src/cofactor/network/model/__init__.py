"""The observation equations and the stochastic model of a network."""
