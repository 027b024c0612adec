"""Fit many cells jointly, and compare their groups."""

from mljax.jobs.population import population_tables  # noqa: F401  # it registers how the result prints
