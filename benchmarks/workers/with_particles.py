"""Chopin's `particles`, as a Feynman-Kac model; one process per core."""

from typing import Any

import numpy as np
import particles
from protocol import CELL, DT, U0, coefficients, over_cores, serve

VARIANCE = DT * CELL["gamma"] ** 2


class Gate(particles.FeynmanKac):
    def __init__(self, voltage: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(len(voltage) - 1)
        base, self.slope, self.offset, self.decay, self.spread = coefficients(np, CELL, voltage[:-1])
        self.increment, self.rng = np.diff(voltage) - base, rng

    def M0(self, N: int) -> np.ndarray:
        return np.full(N, U0)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        scale = np.sqrt(self.spread[t - 1] * np.maximum(xp * (1 - xp), 0))
        return self.offset[t - 1] + self.decay[t - 1] * xp + scale * self.rng.standard_normal(len(xp))

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (self.increment[t] - self.slope[t] * x) ** 2 * (-0.5 / VARIANCE)

    def time_to_resample(self, smc: Any) -> bool:
        return True


def log_likelihoods(voltages: np.ndarray, count: int, seed: int) -> np.ndarray:
    np.random.seed(seed)
    rng, totals = np.random.default_rng(seed), []
    for voltage in voltages:
        run = particles.SMC(fk=Gate(voltage, rng), N=count, resampling="systematic", collect="off")
        run.run()
        totals.append(run.logLt)
    return np.array(totals) - (voltages.shape[1] - 1) * np.log(2 * np.pi * VARIANCE) / 2


if __name__ == "__main__":
    serve(lambda count: over_cores(log_likelihoods, count))
