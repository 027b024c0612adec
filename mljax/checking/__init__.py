"""Whether a fitted cell behaves like the recording, and the move to one that does."""
