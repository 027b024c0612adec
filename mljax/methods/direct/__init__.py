"""Direct maximisation of the Gaussian filter's likelihood."""
