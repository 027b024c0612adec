"""Neurons to and from files: plain data, TOML and NeuroML."""
