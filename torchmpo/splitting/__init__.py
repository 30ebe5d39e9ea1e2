"""Projector splitting on the finite MPO. It is linear, and runs on L for a state or on Lᵀ for an observable."""
