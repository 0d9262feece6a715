"""Factorisations, the selected inverse, and the means to compile and thread kernels."""
