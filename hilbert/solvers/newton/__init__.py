"""Newton's method on the standard form, and when it takes over from a slow run."""
