"""An experiment's groups, covariates and nesting."""
