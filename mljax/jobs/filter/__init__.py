"""Infer the hidden gates at known parameters."""
