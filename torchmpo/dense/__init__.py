"""L of a few sites as a matrix: how it is built, and its limit, exponential, resolvent and eigenvalues."""
