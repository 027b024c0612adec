"""Estimators, their uncertainty and model checks, as pure functions of one series."""
