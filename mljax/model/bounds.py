"""Default bounds on the parameters."""

import numpy as np

from mljax.model.names import CONDUCTANCE_OF, CONDUCTANCES

# For simulated data. The potentials' bounds only keep an unidentified fit from overflowing.
LOOSE_BOUNDS = dict.fromkeys(CONDUCTANCES, (1e-4, np.inf)) | dict.fromkeys(CONDUCTANCE_OF, (-1000.0, 1000.0))


def physiological_bounds(
    low: float, median: float, peak: float, dt: float, capacitance: float
) -> dict[str, tuple[float, float]]:
    """Potentials are bounded relative to the recording, which may carry an offset.

    Rates are bounded for a 0.1 ms step, and widen for the faster or slower cell that another step implies.
    """
    peak = max(peak, median + 20)
    slow, fast = min(0.1 / dt, 1.0), max(0.1 / dt, 1.0)
    return {
        "g_L": (1e-3 * slow * capacitance, 20 * fast * capacitance),
        "g_Ca": (1e-2 * slow * capacitance, 200 * fast * capacitance),
        "g_K": (1e-2 * slow * capacitance, 200 * fast * capacitance),
        "V_L": (low - 150, peak),
        "V_K": (low - 70, median + 20),
        "V_Ca": (peak - 5, peak + 150),
        "V1": (median - 15, peak + 10),
        "V2": (2.0, 60.0),
        "V3": (median - 25, peak + 20),
        "V4": (3.0, 100.0),
        "phi": (2e-3 * slow, 20 * fast),
        "gamma": (0.02 * slow**0.5, 20 * fast**0.5),
        "gain": (0.0, np.inf),
    }
