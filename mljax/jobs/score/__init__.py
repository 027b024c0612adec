"""Score any model's voltages against recorded sweeps."""
