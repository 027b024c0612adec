"""Name the current that changed between two recordings of a cell."""
