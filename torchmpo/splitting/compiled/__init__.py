"""Twins of `local` and `krylov` in Numba, for bonds so small that PyTorch would spend its time on calls."""
