"""The standard form 0 ∈ Gx + ΣLⱼ*Bⱼ(Lⱼx), in equilibrated units."""
