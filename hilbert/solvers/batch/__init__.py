"""Many points onto the same sets: one set-up, and iterations on whole stacks of points."""
