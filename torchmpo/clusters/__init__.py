"""Small sets of sites, one for each class under a lattice's symmetries, and products of tensors on them."""
