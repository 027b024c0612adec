"""The stochastic approximation EM algorithm of Ditlevsen & Samson (2014)."""
