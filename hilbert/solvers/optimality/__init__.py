"""The optimality test, which decides whether a problem that is not affine is solved."""
