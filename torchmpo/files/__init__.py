"""Run files, run folders, checkpoints and TensorBoard."""
