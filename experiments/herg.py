"""The hERG channel and the protocol of Beattie et al. (2018, J. Physiol. 596:1813). It needs only NumPy."""

import numpy as np

DT = 0.1

# Each rate is A exp(B V), in 1/ms: activation, deactivation, inactivation and recovery.
START = {
    "p1": 1e-3,
    "p2": 0.04,
    "p3": 1e-4,
    "p4": 0.04,
    "p5": 0.03,
    "p6": 0.02,
    "p7": 0.01,
    "p8": 0.02,
    "g": 80.0,
}
BOUNDS = {name: (1e-7, 0.4 if name in ("p2", "p4", "p6", "p8") else 1000.0) for name in START}

# Their cell 5, as Clerx et al. (2019, Biophys. J. 117:2420) fitted it. The conductance is in nS.
CELL_5 = dict(
    zip(START, (2.26e-4, 0.0699, 3.45e-5, 0.0546, 0.0873, 8.93e-3, 5.15e-3, 0.0316, 152.4), strict=True)
)
REVERSAL_MV = -88.36

MODEL = {
    "name": "hERG",
    "gain": 1,
    "free": list(START),
    "parameters": {name: {"value": x, "bounds": BOUNDS[name]} for name, x in START.items()}
    | {"V_K": REVERSAL_MV},
    "leak": {"conductance": 0, "reversal": 0},
    "channels": {"Kr": {"conductance": "g", "reversal": "V_K", "gates": {"open": 1, "available": 1}}},
    "gates": {
        "open": {"form": "formulas", "opening": "p1 * exp(p2 * V)", "closing": "p3 * exp(-p4 * V)"},
        "available": {"form": "formulas", "opening": "p7 * exp(-p8 * V)", "closing": "p5 * exp(p6 * V)"},
    },
}

# When each step starts in ms, and its level. Three sine waves ride on the one to -30 mV.
STEPS = (
    (0, -80),
    (250.1, -120),
    (300.1, -80),
    (500.1, 40),
    (1500.1, -120),
    (2000.1, -80),
    (3000.1, -30),
    (6500.1, -120),
    (7000.1, -80),
)
WAVES, WAVES_FROM_MS, DURATION_MS = ((54, 0.007), (26, 0.037), (10, 0.19)), 2500.1, 8000


def command() -> np.ndarray:
    time, (starts, levels) = np.arange(0, DURATION_MS, DT), np.transpose(STEPS)
    steps = levels[np.searchsorted(starts, time + DT / 10) - 1]
    return steps + (steps == -30) * sum(
        size * np.sin(speed * (time - WAVES_FROM_MS)) for size, speed in WAVES
    )
