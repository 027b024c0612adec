"""Simulate many traces, and fit each."""
