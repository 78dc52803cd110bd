"""Gravity between softened particles: an FFT for the long range, and a tree for the short."""
