"""Sweeps in voltage clamp: reading them, their commands, and what a test pulse shows."""
