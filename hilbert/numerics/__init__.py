"""Helpers for arrays, matrices and threads, which know nothing of spaces."""
