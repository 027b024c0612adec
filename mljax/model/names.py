"""Names and units of the parameters."""

UNITS = {
    "g_L": "mS/cm2",
    "g_Ca": "mS/cm2",
    "g_K": "mS/cm2",
    "V_L": "mV",
    "V_Ca": "mV",
    "V_K": "mV",
    "I": "uA/cm2",
    "C": "uF/cm2",
    "gamma": "mV/sqrt(ms)",
    "phi": "1/ms",
    "sigma": "",
    "V1": "mV",
    "V2": "mV",
    "V3": "mV",
    "V4": "mV",
}
PARAMETERS = tuple(UNITS)

# Estimated beside the SDE's parameters when the fit calls for them.
AUXILIARY_UNITS = {"gain": "uA/cm2 per unit of current", "tail": "1/degrees of freedom"}

# From 1,000 degrees of freedom, which is as good as normal, to 4.
LIGHTEST_TAIL, HEAVIEST_TAIL = 1e-3, 0.25

PAPER_FREE = ("g_L", "g_Ca", "g_K", "gamma", "V_K", "phi", "V_Ca", "I")
SHAPES = ("V1", "V2", "V3", "V4")
CONDUCTANCES = ("g_L", "g_Ca", "g_K")
CONDUCTANCE_OF = {"V_L": "g_L", "V_Ca": "g_Ca", "V_K": "g_K"}
GATE = ("phi", "sigma", "V3", "V4")

# The voltage drift is linear in these, once each reversal potential is multiplied by its conductance.
LINEAR = (*CONDUCTANCES, *CONDUCTANCE_OF, "I", "gain")

# Optimised on the log scale.
SCALES = ("gamma", "phi", "sigma", "V2", "V4")
