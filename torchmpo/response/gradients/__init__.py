"""Gradients of a run by the adjoint method: ∂⟨O⟩/∂θ = ∫ ⟨O(t)| ∂L/∂θ |ρ(t)⟩ dt."""
