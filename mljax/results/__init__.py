"""What fits and studies return, in words and in tables, and how it is stored."""
