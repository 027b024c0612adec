"""What the extended Kalman filters are asked to do: `python WORKER.py DATA.npz` prints one JSON object.

The model is Hodgkin and Huxley's, by Euler steps, with current noise and measurement noise.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax_devices import over_devices
from protocol import timed

SQUID = {"g_Na": 120.0, "g_K": 36.0, "g_L": 0.3, "V_Na": 50.0, "V_K": -77.0, "I": 10.0, "gamma": 1.0}
V_L, DT, NOISE_MV = -54.387, 0.01, 0.5
FIRST_GATES = {"m": 0.05, "h": 0.6, "n": 0.32}

LogLikelihood = Callable[[dict[str, Any], Any], Any]  # of the parameters and one trace


def _quickest(function: Callable[..., Any], voltages: np.ndarray) -> tuple[np.ndarray, float]:
    """The results, and the ns for each sample: with the traces in lanes or in turn, whichever is faster."""
    values = np.tile(list(SQUID.values()), (len(voltages), 1))
    runs = []
    for in_turn in (False, True):
        run = over_devices(lambda _, x, voltage: function(x, voltage), in_turn=in_turn)
        runs += [timed(run, 0, values, voltages) for _ in range(4)]
    result, seconds = min(runs, key=lambda run: run[1])
    return result, seconds / voltages.size * 1e9


def serve(log_likelihood: LogLikelihood) -> None:
    def of_vector(values: Any, voltage: Any) -> Any:
        return log_likelihood(dict(zip(SQUID, values, strict=True)), voltage)

    voltages = np.load(sys.argv[1])["squid"]
    heights, filter_ns = _quickest(of_vector, voltages)
    slopes, gradient_ns = _quickest(jax.grad(of_vector), voltages)
    found = {"log_likelihoods": heights.tolist(), "gradients": slopes.tolist()}
    print(json.dumps({"filter_ns": filter_ns, "gradient_ns": gradient_ns} | found))
