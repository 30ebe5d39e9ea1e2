"""A whole run: when to measure, what, and whether to trust it."""
