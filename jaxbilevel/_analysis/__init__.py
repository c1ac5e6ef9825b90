"""Graphs of traced functions, and their degree, curvature, sparsity, coefficients and kinks."""
