"""Nested initial conditions: a region, the waves of each level, and the particles they move."""
