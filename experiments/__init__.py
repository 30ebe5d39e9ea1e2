"""The paper's figures, training-style scripts and benchmarks. Run them from the root: python -m experiments.NAME"""
