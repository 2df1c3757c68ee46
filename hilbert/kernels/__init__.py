"""The passes over long vectors that iterations are made of, in NumPy and compiled by Numba."""
