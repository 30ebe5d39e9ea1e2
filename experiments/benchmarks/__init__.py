"""The parts of `experiments.benchmark`. Each study returns its rows, and a figure or None."""
