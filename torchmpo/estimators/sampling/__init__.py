"""S and f by Monte Carlo."""
