"""Resizing and interpolation that respect how the sensor saw the scene."""
