"""Filters for the hidden gate. They see step coefficients, never a conductance."""
