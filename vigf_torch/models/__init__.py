"""Kriging on GPyTorch: kernels, trends, the solver and fitting."""
