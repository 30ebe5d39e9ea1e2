"""The entry point that installed `torchmpo` scripts name."""

from torchmpo.command.main import main

__all__ = ["main"]
