"""The ways to maximise an objective or to draw from it, and the uncertainty of what they find."""
