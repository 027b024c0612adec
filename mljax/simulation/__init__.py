"""Schemes that discretise a neuron, and simulators."""
