"""The values that each named option can take. No JAX here, so that `--help` is quick."""

from typing import Literal

Preset = Literal["paper"]
Method = Literal["saem", "direct", "tracking", "clamp"]
StudyMethod = Literal["saem", "direct", "tracking", "complete", "posterior", "clamp"]
Scheme = Literal["midpoint", "trapezoid", "euler"]
Innovations = Literal["gaussian", "student"]
Proposal = Literal["guided", "transition", "conditional"]
Resampler = Literal["systematic", "stratified", "residual", "multinomial"]
PhiStep = Literal["noncentred", "printed"]
InputKind = Literal["conductances", "current"]
JointMethod = Literal["direct", "tracking", "clamp"]
Clamp = Literal["current", "voltage", "both"]
Treated = Literal["animals", "cells", "paired"]

# What is fitted in each clamp unless a model is named.
USUAL_MODEL = {"voltage": "passive", "both": "adaptive"}

# The priors of the method tracking on what the fitted sweeps do not show.
ASSUMPTIONS = ("fi-curve", "no-block")

# What a comparison finds where no one kind of current has changed.
NOTHING, SEVERAL = NO_KINDS = "nothing", "several"
