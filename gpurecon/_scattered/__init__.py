"""Spline fits to scattered samples."""
