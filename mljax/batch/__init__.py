"""Mapping a pure function over many inputs: devices, chunks and checkpoints."""
