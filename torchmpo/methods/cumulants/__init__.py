"""The cumulant expansion: the connected correlations of small sets of sites are kept, and all others are 0."""
