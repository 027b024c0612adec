"""The table in which an experiment's cells are listed: its rows, their files, and their sweeps."""
