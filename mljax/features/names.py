"""The properties of a cell, by their names in results and in tables."""

PROPERTIES = {
    "rheobase_pA": "rheobase (pA)",
    "fi_gain_Hz_per_pA": "f-I gain (Hz/pA)",
    "input_resistance_MOhm": "input resistance (MOhm)",
    "time_constant_ms": "time constant (ms)",
    "sag_ratio": "sag ratio",
    "adaptation_ratio": "adaptation ratio",
    "threshold_mV": "threshold (mV)",
    "spike_width_ms": "spike width (ms)",
    "afterhyperpolarisation_mV": "afterhyperpolarisation (mV)",
    "resting_potential_mV": "resting potential (mV)",
    "spontaneous_rate_Hz": "spontaneous rate (Hz)",
    "rebound_mV": "rebound (mV)",
    "rebound_spikes": "rebound spikes",
    "drift_mV": "drift (mV)",
}
