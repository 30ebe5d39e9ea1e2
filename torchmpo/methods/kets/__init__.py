"""Pure states: as a matrix product state on the same sweep as the MPO, or as the whole vector."""
