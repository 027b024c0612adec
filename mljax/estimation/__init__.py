"""What the methods share: the free parameters, the optimiser and the uncertainty."""
