"""What a peer is asked to do with a cell: `python WORKER.py TASK.npz ANSWER.npz SECONDS...`.

It fits the training sweeps until the last of the SECONDS. For each of those, it then answers with the
voltages that its best model so far gives under the test currents. It never sees the test voltages.

The model is that of Pospischil et al. (Biological Cybernetics 2008): one compartment with sodium, potassium,
a slow potassium current and a leak. To follow a real cell's spike width and sag, as mljax's model can, it
also has a pace for the fast channels' gates, and an H current.
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_BEGAN = time.monotonic()

H_REVERSAL_MV, H_SCALE_MV, H_TAU_MS = -35.0, 8.0, 40.0


class Range(NamedTuple):
    low: float
    high: float
    logged: bool = True

    def at(self, share: Any) -> Any:
        """For a `share` from 0 to 1, which is what the optimisers search."""
        if self.logged:
            return self.low * (self.high / self.low) ** share
        return self.low + (self.high - self.low) * share


class Task:
    def __init__(self) -> None:
        data = np.load(sys.argv[1])
        self.dt, self.budgets = float(data["dt_ms"]), list(map(float, sys.argv[3:]))
        self.voltages, self.currents = data["train_mV"], data["train_pA"] / 1000  # in nA
        self.test_first_voltages, self.test_currents = data["test_first_mV"], data["test_pA"] / 1000
        self.time = self.dt * np.arange(self.voltages.shape[1])
        self.threshold, self.peak, self.width, self.rest, self.tau, self.resistance = data["landmarks"]
        self.area_um2 = 100 * self.tau / self.resistance  # at 1 uF/cm2
        self._records: list[tuple[float, float, np.ndarray]] = []

    def ranges(self) -> dict[str, Range]:
        """Around the landmarks from which mljax starts too. In S/cm2, mV and ms."""
        leak = 1e-3 / self.tau
        return {
            "capacitance": Range(0.3, 3.0),
            "g_leak": Range(leak / 5, leak * 3),
            "e_leak": Range(self.rest - 20, self.rest + 15, False),
            "g_na": Range(0.005, 0.2),
            "g_k": Range(0.0005, 0.05),
            "g_m": Range(leak / 10, leak * 100),
            "g_h": Range(leak / 30, leak * 5),
            "e_na": Range(self.peak, self.peak + 30, False),
            "e_k": Range(-105.0, -55.0, False),
            "v_t": Range(self.threshold - 25, self.threshold, False),
            "v_h": Range(-95.0, -65.0, False),
            "tau_m": Range(20.0, 4000.0),
            "pace_na": Range(0.2 / self.width, 3 / self.width),
            "pace_k": Range(0.1 / self.width, 3 / self.width),
        }

    def is_over(self) -> bool:
        return time.monotonic() - _BEGAN > self.budgets[-1]

    def record(self, losses: Any, candidates: Any) -> None:
        """Each candidate holds a share for each range."""
        best = np.argmin(np.nan_to_num(losses, nan=np.inf))
        self._records.append((time.monotonic() - _BEGAN, float(losses[best]), np.array(candidates[best])))
        print(f"{self._records[-1][0]:.1f} s: loss {self._records[-1][1]:.3f}", file=sys.stderr)

    def answer(self, predict: Callable[[np.ndarray], np.ndarray]) -> None:
        """`predict` gives a candidate's (test sweeps, samples). A budget without one is left out."""
        found = {}
        for place, budget in enumerate(self.budgets):
            if in_time := [record for record in self._records if record[0] <= budget]:
                found[str(place)] = predict(min(in_time, key=lambda record: record[1])[2])
        np.savez(sys.argv[2], **found)
