"""Krylov methods, for vectors with any inner product."""
