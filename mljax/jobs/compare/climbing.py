"""Levenberg-Marquardt steps for many hypotheses in step. The device evaluates, and the host solves.

A point has the shared parameters, and then the coefficients of each later recording's change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads a submodule only once it is used

from mljax.jobs.compare.evaluating import Evaluator, Missed
from mljax.jobs.compare.hypotheses import Hypothesis

_REACH_IN_SD = 5.0  # of a change
_LONGEST_STEP = 0.7  # in a logarithm


class Shared(NamedTuple):
    """The prior of the shared parameters."""

    mean: np.ndarray
    precision: np.ndarray
    sd: np.ndarray  # the neuron's own, which gives the steps their scale
    lower: np.ndarray
    upper: np.ndarray


class Height(NamedTuple):
    """The log-posterior around a point."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    missed: Missed


@dataclass(frozen=True)
class Landscape:
    hypothesis: Hypothesis
    shared: Shared
    recording: np.ndarray  # of each row
    whitening: np.ndarray

    @property
    def _own_sd(self) -> np.ndarray:
        return np.tile(self.hypothesis.sd, self.recording.max())

    @property
    def mean(self) -> np.ndarray:
        return np.append(self.shared.mean, 0 * self._own_sd)

    @property
    def precision(self) -> np.ndarray:
        return scipy.linalg.block_diag(self.shared.precision, np.diag(self._own_sd**-2.0))

    def split(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shared position, and a row of coefficients for each later recording."""
        size = len(self.shared.mean)
        return point[:size], point[size:].reshape(-1, len(self.hypothesis.sd))

    def changes(self, point: np.ndarray) -> np.ndarray:
        return np.pad(self.hypothesis.change(self.split(point)[1]), ((1, 0), (0, 0)))

    def slopes(self, missed: Missed) -> np.ndarray:
        own = np.column_stack([missed.of_change, missed.of_change @ self.hypothesis.direction])
        later = (own * (self.recording == k + 1)[:, None] for k in range(self.recording.max()))
        return np.hstack([missed.of_position, *later])

    def height(self, point: np.ndarray, missed: Missed) -> Height:
        errors, slopes = self.whitening @ missed.current, self.whitening @ self.slopes(missed)
        precision = self.precision
        pull = precision @ (point - self.mean)
        value = -(errors @ errors + (point - self.mean) @ pull) / 2
        curvature = slopes.T @ slopes + precision
        is_finite = np.isfinite(value) and np.isfinite(curvature).all()
        return Height(point, value if is_finite else -np.inf, -slopes.T @ errors - pull, curvature, missed)

    def clip(self, point: np.ndarray) -> np.ndarray:
        reach = _REACH_IN_SD * self._own_sd
        return point.clip(np.append(self.shared.lower, -reach), np.append(self.shared.upper, reach))

    def step(self, here: Height, damping: float) -> np.ndarray:
        """Along the coordinates that no bound holds back."""
        sd, step = np.append(self.shared.sd, self._own_sd), np.zeros(len(here.point))
        free = self.clip(here.point + 1e-6 * sd * np.sign(here.gradient)) != here.point
        free |= here.gradient == 0
        step[free] = np.linalg.solve(
            (here.curvature + np.diag(damping / sd**2))[np.ix_(free, free)], here.gradient[free]
        )
        longest = np.where(sd > 2, 10, _LONGEST_STEP)
        return self.clip(here.point + step.clip(-longest, longest)) - here.point

    def evidence(self, top: Height) -> float:
        """Laplace's logarithm of the marginal likelihood, but for a constant."""
        if not np.isfinite(top.value):
            return -np.inf
        return (
            top.value + float(np.linalg.slogdet(self.precision)[1] - np.linalg.slogdet(top.curvature)[1]) / 2
        )


@dataclass
class _Climber:
    landscape: Landscape
    trial: np.ndarray
    damping: float
    best: Height | None = None
    promised: float = np.inf

    def take(self, missed: Missed) -> None:
        """Of the trial. Keeps the better point, and plans the next trial from it."""
        here = self.landscape.height(self.trial, missed)
        if self.best is None:
            self.best = here
        elif (gain := here.value - self.best.value) > 0:
            self.best, self.damping = here, self.damping * (0.25 if gain > self.promised / 2 else 1.5)
        else:
            self.damping = 6 * max(self.damping, 0.1)
        if np.isfinite(self.best.value):
            step = self.landscape.step(self.best, self.damping)
            self.trial = self.best.point + step
            self.promised = step @ (self.best.gradient - self.best.curvature @ step / 2)

    def is_done(self, tolerance: float) -> bool:
        has_failed = self.best is not None and not np.isfinite(self.best.value)
        return has_failed or (0 <= self.promised < tolerance and self.damping < 1)


@np.errstate(over="ignore", invalid="ignore")  # a trial that overflows is refused
def climb(
    evaluate: Evaluator,
    landscapes: Sequence[Landscape],
    starts: Sequence[np.ndarray],
    steps: int,
    damping: float,
    tolerance: float,
) -> list[Height]:
    """For at most so many evaluations, or until a step promises less than `tolerance`."""
    ascents = [_Climber(one, one.clip(start), damping) for one, start in zip(landscapes, starts, strict=True)]
    for _ in range(steps):
        if going := [one for one in ascents if not one.is_done(tolerance)]:
            positions = [one.landscape.split(one.trial)[0] for one in going]
            found = evaluate(positions, [one.landscape.changes(one.trial) for one in going])
            for one, missed in zip(going, found, strict=True):
                one.take(missed)
    return [one.best for one in ascents if one.best]
