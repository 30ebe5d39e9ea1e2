"""Whole scripts to copy: training loops, fits, the gallery, and comparisons with measurements."""
