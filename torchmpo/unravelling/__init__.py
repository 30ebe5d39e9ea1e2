"""Quantum trajectories: a noisy model as an ensemble of kets that jump."""
