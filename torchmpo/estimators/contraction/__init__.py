"""S and f by exact contraction."""
