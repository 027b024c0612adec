"""Least squares on a voltage clamp's current."""
