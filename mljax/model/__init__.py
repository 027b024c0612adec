"""The Morris-Lecar equations, their simulation, and their discretisation given the voltage."""
