"""Lindblad dynamics and steady states of long-range lattices, on a periodic matrix product operator."""

__version__ = "0.1.0"
