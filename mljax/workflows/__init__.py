"""The stages of a fit and of a study, from checked arguments to a result."""
