"""Neurons as data, their equations, their simulation and their discretisation."""
