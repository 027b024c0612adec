"""NeuroML 2, read and written."""
