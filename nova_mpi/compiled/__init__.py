"""Compiling kernels, vector registers and memory."""
