"""The values that each named option can take. No JAX here, so that `--help` is quick."""

from typing import Literal

Preset = Literal["paper"]
Method = Literal["saem", "direct", "tracking"]
StudyMethod = Literal["saem", "direct", "tracking", "complete", "posterior"]
Scheme = Literal["midpoint", "trapezoid", "euler"]
Innovations = Literal["gaussian", "student"]
Proposal = Literal["guided", "transition", "conditional"]
Resampler = Literal["systematic", "stratified", "residual", "multinomial"]
PhiStep = Literal["noncentred", "printed"]
InputKind = Literal["conductances", "current"]
JointMethod = Literal["direct", "tracking"]
Treated = Literal["animals", "cells", "paired"]

# The priors of the method tracking on what the fitted sweeps do not show.
ASSUMPTIONS = ("fi-curve", "no-block")
