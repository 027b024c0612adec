"""The roles that a parameter can play. Its role gives it a unit, a scale to be estimated on and a step."""

import math
from typing import NamedTuple


class Role(NamedTuple):
    unit: str
    logged: bool  # positive, and estimated on the log scale
    trust: float  # the longest step that is trusted, on that scale


# A neuron's own parameters take the role of the field in which they stand. The rest are roles by themselves.
ROLES = {
    "conductance": Role("mS/cm2", False, math.inf),
    "reversal": Role("mV", False, math.inf),
    "midpoint": Role("mV", False, 5.0),
    "scale": Role("mV", True, 0.3),
    "rate": Role("1/ms", True, 0.3),
    "tau": Role("ms", True, 0.3),
    "concentration": Role("mM", True, 0.3),
    "influx": Role("mM/ms per uA/cm2", True, 0.3),
    "factor": Role("", True, 0.3),  # a gate's pace or Q10, or a positive number in a formula
    "offset": Role("", False, math.inf),  # any other number in a formula
    "I": Role("uA/cm2", False, math.inf),
    "conductance_sd": Role("mS/cm2", True, 0.5),
    "current_sd": Role("uA/cm2", True, 0.5),
    "C": Role("uF/cm2", True, 0.3),
    "gamma": Role("mV/sqrt(ms)", True, 1.0),
    "sigma": Role("", True, 0.5),
    "gain": Role("uA/cm2 per unit of current", False, math.inf),
    "measurement_noise": Role("mV", True, 0.5),
    "tail": Role("1/degrees of freedom", False, 0.1),
    "electrode": Role("mV per unit of current", False, math.inf),
    "slack": Role("sqrt(ms)", True, 0.5),
    "access_MOhm": Role("MOhm", True, 0.3),
    "pipette_pF": Role("pF", False, math.inf),
    "filter_kHz": Role("kHz", True, 0.3),
    "drift_mV": Role("mV", False, 5.0),
    "drift_nS": Role("nS", False, math.inf),
    "drift_pA": Role("pA", False, math.inf),
}
ROLES_BY_FACTORS = ROLES | {
    "conductance": Role("mS/cm2", True, 0.3),
    "gain": Role(ROLES["gain"].unit, True, 0.3),
    "reversal": Role("mV", False, 5.0),
}

ROLE_OF_FIELD = {
    name: name for name in ("conductance", "reversal", "midpoint", "scale", "rate", "tau", "influx")
}
ROLE_OF_FIELD |= {"permeability": "conductance", "shift": "midpoint", "pace": "factor", "q10": "factor"}
ROLE_OF_FIELD |= {"noise": "sigma"}
ROLE_OF_FIELD |= dict.fromkeys(("rest", "outside", "first"), "concentration")

# Every neuron has these, with these values unless it gives its own.
COMMON = {"I": 0.0, "C": 1.0, "gamma": 1.0, "sigma": 0.03}

RIG_OF_CLAMP = ("access_MOhm", "pipette_pF", "filter_kHz")
DRIFTS = ("drift_mV", "drift_nS", "drift_pA")

# They tie a neuron to a recording, and are estimated beside its parameters when the fit calls for them.
AUXILIARY = ("gain", "measurement_noise", "tail", "electrode", "slack", *RIG_OF_CLAMP, *DRIFTS)

FLUCTUATIONS = ("conductance_sd", "current_sd")  # of synapses
NOISES = ("gamma", "sigma", *FLUCTUATIONS)

SHAPES = ("midpoint", "scale")
KINETIC = (*SHAPES, "rate", "tau", "concentration", "influx", "factor", "offset")

# The voltage drift is linear in these, once each reversal potential is multiplied by its conductance.
LINEAR = ("conductance", "reversal", "I", "gain")

# From 1,000 degrees of freedom, which is as good as normal, to 4.
LIGHTEST_TAIL, HEAVIEST_TAIL = 1e-3, 0.25

# Where a cell's area is unknown, 10 pA make 1 uA/cm2.
USUAL_GAIN = 0.1
