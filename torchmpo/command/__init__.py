"""What the `torchmpo` command does."""
