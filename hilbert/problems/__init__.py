"""A problem, and its reformulations. Each file after `problem` holds one."""
