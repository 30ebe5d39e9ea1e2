"""The thermodynamic limit: the variational principle on an MPO that repeats for ever."""
