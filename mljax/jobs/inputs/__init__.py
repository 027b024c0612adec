"""Estimate a known cell's synaptic input."""
