"""The public functions: they check their arguments, and hand them to a workflow."""
