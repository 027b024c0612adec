"""The public functions: they check input, run the pure core and build results."""
