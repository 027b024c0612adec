"""The method for real cells: follow the recording under priors, then match its spike trains."""
