"""The matrix product operator, its gauge and its observables."""
