"""Estimators and their uncertainty, as pure functions of one series."""
