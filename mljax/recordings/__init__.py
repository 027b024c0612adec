"""Files in, traces out. Nothing here imports JAX."""
