"""What a fit maximises: the priors, a term for the voltage and a term for the firing."""
