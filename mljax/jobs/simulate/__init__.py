"""Simulate a neuron."""
