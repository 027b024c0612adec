"""Fit recordings."""
