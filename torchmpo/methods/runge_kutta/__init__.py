"""Explicit steps along the velocity that an estimator gives."""
