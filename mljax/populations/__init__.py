"""The law of the parameters across cells: a mixed-effects model, its fit and its tests."""
