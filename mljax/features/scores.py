"""How close predicted spike trains and voltages are to recorded ones. Times are in ms."""

from collections.abc import Sequence

import numpy as np

Trains = Sequence[np.ndarray]

COUNT_TOLERANCE = 0.15


def count_is_right(recorded: float, predicted: float) -> bool:
    return bool(abs(predicted - recorded) <= max(1, COUNT_TOLERANCE * recorded))


def _near(first: np.ndarray, second: np.ndarray, window: float) -> int:
    return int(
        (np.searchsorted(second, first + window, "right") - np.searchsorted(second, first - window)).sum()
    )


def _overlap(first: Trains, second: Trains | None, window: float) -> float:
    """The mean number of coincident spikes. Without a `second`, between different trains of the first."""
    if second is None:
        pairs = [(a, b) for k, a in enumerate(first) for b in first[:k]] or [(first[0], first[0])]
    else:
        pairs = [(a, b) for a in first for b in second]
    return float(np.mean([_near(a, b, window) for a, b in pairs]))


def coincidence(recorded: Trains, predicted: Trains, window: float) -> float | None:
    """Md* of Naud et al. (Neural Computation 2011): 1 if the model passes for another repeat.

    A single recorded train is taken to be exactly repeatable, which lowers the score.
    """
    both = _overlap(recorded, None, window) + _overlap(predicted, None, window)
    return 2 * _overlap(recorded, predicted, window) / both if both else None


def repeatability(recorded: Trains, window: float) -> float | None:
    """The share of one repeat's spikes that another repeat has too."""
    own = np.mean([_near(train, train, window) for train in recorded])
    return _overlap(recorded, None, window) / float(own) if len(recorded) > 1 and own else None


def slow_voltage(time: np.ndarray, voltage: np.ndarray, span: float) -> np.ndarray:
    """A running median over `span` ms, which ignores the spikes; one value a ms."""
    from scipy.ndimage import median_filter

    even = np.interp(np.arange(time[0], time[-1], 1.0), time, voltage)
    return median_filter(even, round(span) | 1, mode="nearest")
