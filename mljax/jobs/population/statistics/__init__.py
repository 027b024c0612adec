"""The mixed model, its tests, and the joint fit."""
