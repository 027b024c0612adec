"""The ways to estimate a neuron's parameters. `base.py` says what a method does."""
