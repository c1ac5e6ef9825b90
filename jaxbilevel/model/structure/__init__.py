"""What the traced operations show: degree, convexity, sparsity, coefficients and kinks."""
