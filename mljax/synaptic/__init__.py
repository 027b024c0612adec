"""The input that drives a known cell: the model of it, and what its estimate can be trusted for."""
