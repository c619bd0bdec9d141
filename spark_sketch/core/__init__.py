"""Private: sketches, mergeable moments and test statistics. NumPy and SciPy only."""
