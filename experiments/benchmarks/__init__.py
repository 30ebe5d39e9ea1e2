"""Errors, time and memory, beside other codes. Each study returns its rows, and a figure or None."""
