"""Simulate an experiment many times, and fit each as a population."""
