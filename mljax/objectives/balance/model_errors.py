"""The law of the rows' missed current: the model's errors, as Gaussian processes, and the recording's noise.

Most of a model's error is the same function of the voltage's recent course in all recordings of a cell. It
then cancels from their difference, which is known far better than either. Each part's size is estimated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only once it is used

from mljax.objectives.balance.constants import CONSTANTS
from mljax.objectives.balance.rows import Rows
from mljax.recordings.landmarks import Landmarks

_WANDER_MS = 150.0  # for which a sweep's own error lasts


class Part(NamedTuple):
    covariance: np.ndarray  # at an sd of 1. A vector is a diagonal
    first_sd: float
    least_sd: float


class Origins(NamedTuple):
    """Of each row."""

    recording: np.ndarray
    sweep: np.ndarray  # counted through all recordings
    clamped: np.ndarray


def _matern(features: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    distance = np.sqrt(3) * cdist(features, features)
    return (1 + distance) * np.exp(-distance)


def _same(labels: np.ndarray) -> np.ndarray:
    return labels[:, None] == labels


def parts_of(
    rows: Rows, origins: Origins, cell: Landmarks, calm: np.ndarray, active: np.ndarray
) -> dict[str, Part]:
    """`calm` is a row's usual current between spikes, and `active` the size of all that flow in it."""
    spike, short, middle, long = rows.recent.T
    below = np.minimum(rows.voltage, np.where(origins.clamped, np.inf, cell.threshold + 10))
    slow = _matern(np.column_stack([below, short, middle / 1.5, long / 2]) / CONSTANTS.calm_mV)
    fast = _matern(np.column_stack([rows.voltage, spike, short / 1.5, middle]) / CONSTANTS.active_mV)
    slow, fast = (
        np.outer(size, size) * x * _same(origins.clamped) for size, x in ((calm, slow), (active, fast))
    )
    wander = np.outer(calm, calm) * np.exp(-np.abs(rows.time[:, None] - rows.time) / _WANDER_MS)
    recording, sweep, free = _same(origins.recording), _same(origins.sweep), ~origins.clamped
    parts = {
        "shared calm": Part(slow, 0.1, 0.003),
        "shared active": Part(fast, 0.1, 0.003),
        "own calm": Part(slow * recording, 0.02, CONSTANTS.least_own_calm),
        "own active": Part(fast * recording, 0.02, CONSTANTS.least_own_active),
        "sweep calm": Part(wander * sweep, 0.02, 0.001),
        "sweep active": Part(fast * sweep, 0.02, 0.001),
        "current noise": Part(free * calm**2 * 10 / rows.duration, 0.05, 0.003),
        "clamp noise": Part(~free * calm**2 * 10 / rows.duration, 0.05, 0.001),
        "voltage noise": Part(free * rows.pieces / rows.duration**2, 0.15, 0.01),
        "sampling": Part(active**2 / rows.pieces, 0.05, 0.02),
        "electrode": Part((rows.jump * cell.resistance / 10) ** 2, 0.2, 0.003),
    }
    return {name: part for name, part in parts.items() if part.covariance.any()}


@dataclass(frozen=True)
class Errors:
    parts: dict[str, Part]
    sds: dict[str, float]

    @classmethod
    def first(cls, parts: dict[str, Part]) -> "Errors":
        return cls(parts, {name: part.first_sd for name, part in parts.items()})

    def covariance(self, *names: str, sds_of: Sequence[str] = ()) -> np.ndarray:
        """The sum of those parts: at their own sds, or at those of others."""
        size = len(next(iter(self.parts.values())).covariance)
        total = np.zeros((size, size))
        for name, other in zip(names, sds_of or names, strict=True):
            own = self.sds[other] ** 2 * self.parts[name].covariance
            total[np.diag_indices(size) if own.ndim == 1 else ...] += own
        return total

    @cached_property
    def whitening(self) -> np.ndarray:
        """The matrix that makes the rows independent, with an sd of 1."""
        return scipy.linalg.lapack.dtrtri(
            scipy.linalg.cholesky(self.covariance(*self.parts), lower=True), lower=True
        )[0]

    def improved(self, missed: np.ndarray, slopes: np.ndarray, precision: np.ndarray) -> "Errors":
        """One step towards the likeliest sds, if `missed` is these errors plus `slopes` times a normal."""
        inverse = self.whitening.T @ self.whitening
        weighed = inverse @ slopes
        inverse -= weighed @ np.linalg.solve(slopes.T @ weighed + precision, weighed.T)
        scores, sds = inverse @ missed, {}
        for name, (own, _, least) in self.parts.items():
            seen, expected = (
                (scores**2 @ own, inverse.diagonal() @ own)
                if own.ndim == 1
                else (scores @ own @ scores, np.vdot(inverse, own))
            )
            sds[name] = max(least, self.sds[name] * (max(seen, 0) / expected) ** 0.45)
        return Errors(self.parts, sds)
