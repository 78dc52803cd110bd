"""Gravity on the octree. The potential φ obeys ∇²φ = δ, with lengths in boxes."""
