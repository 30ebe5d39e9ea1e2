"""Exponential steps of any kind of state: their size, their Krylov spaces and their errors."""
