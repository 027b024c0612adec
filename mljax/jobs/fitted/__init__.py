"""A finished fit, and what can be done with it."""

from mljax.jobs.fitted import fit_tables  # noqa: F401  # it registers how the result prints
