"""The derivative of a solution with respect to the data, by implicit differentiation."""
