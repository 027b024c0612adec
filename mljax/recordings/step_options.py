"""`--steps` and `--step-times`, as text or as numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.errors import OptionError

# "FIRST:INCREMENT", one of those for each series with commas between, or the levels themselves.
Steps = str | float | Sequence[float] | np.ndarray

# A start and a stop in ms, as a pair or as "START:STOP"; or one of those for each series.
StepTimes = str | Sequence[float] | Sequence[Sequence[float]]

_MOST_PA = 1e9


class Ladder(NamedTuple):
    first: float
    increment: float

    def level(self, place: int) -> float:
        return self.first + self.increment * place


class Levels(NamedTuple):
    """In pA. One of the two is empty."""

    ladders: tuple[Ladder, ...] = ()
    listed: tuple[float, ...] = ()


def _numbers(value: Steps | StepTimes) -> np.ndarray:
    """Text gives a row for each part between commas. Empty if it is not such a table."""
    try:
        if isinstance(value, str):
            return np.array([part.split(":") for part in value.replace("\u2212", "-").split(",")], float)
        return np.array(value, float)
    except (TypeError, ValueError):
        return np.zeros(0)


def parse_levels(steps: Steps) -> Levels:
    table = _numbers(steps)
    table = table if isinstance(steps, str) or table.ndim > 1 else table.reshape(-1, 1)
    if not (table.size and table.ndim == 2 and table.shape[1] <= 2 and (np.abs(table) <= _MOST_PA).all()):
        raise OptionError(
            "--steps takes the first level and the increment in pA, such as -150:50, or a list of levels "
            f"such as -150,-100,0; not {str(steps)[:60]!r}."
        )
    if table.shape[1] == 2:
        return Levels(ladders=tuple(Ladder(*row) for row in table.tolist()))
    return Levels(listed=tuple(table.ravel().tolist()))


def parse_times(times: StepTimes) -> list[tuple[float, float]]:
    table = np.atleast_2d(_numbers(times))
    pairs = table.shape[1:] == (2,) and np.isfinite(table).all()
    if not (pairs and (table[:, 0] >= 0).all() and (table[:, 0] < table[:, 1]).all()):
        raise OptionError(
            "--step-times takes the step's start and then its end, in ms from the start of the sweep, "
            f"such as 83:383; not {str(times)[:60]!r}."
        )
    return [(start, stop) for start, stop in table.tolist()]


def step_current(time: np.ndarray, level: float, times: tuple[float, float]) -> np.ndarray:
    """For each sample. The slack lets in one that rounding has put just before the edge."""
    return np.where((time >= times[0] - 1e-6) & (time < times[1] - 1e-6), level, 0.0)
