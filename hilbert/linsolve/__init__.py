"""Linear solves with stored matrices: the cost model, the factorisations and the solver."""
