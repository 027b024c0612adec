"""Draw from a fit's posterior."""
