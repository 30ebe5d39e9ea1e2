"""Time-dependent variational Monte Carlo for any module."""
