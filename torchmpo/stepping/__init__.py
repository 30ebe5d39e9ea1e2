"""Advancing the state in time."""
