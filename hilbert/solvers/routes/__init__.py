"""Which reformulations and which iteration a problem gets."""
