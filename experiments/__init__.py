"""The paper, benchmarks and examples. Run them from the root, as in python -m experiments.paper.figure3."""
