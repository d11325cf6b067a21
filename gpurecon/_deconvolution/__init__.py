"""Deconvolution, super-resolution and registration."""
