"""What the f-I curves of a population say of a new cell that fires under just one of its steps.

Cells of one kind differ mostly in how much current they need. So each curve is stretched along the current
until it passes through the new cell's one point, and their median is what the match expects elsewhere.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mljax.firing.expected_counts import LEAST_TOLERANCE, Expected
from mljax.recordings.step_series import Level, StepSeries

# Rising steps above the holding current, and the spikes a second under each.
FiCurve = list[list[float]]

_FEWEST_CURVES = 3
_WAYS = (-0.25, 0.25, 0.6)  # from the typical rheobase to the recorded step
_MULTIPLES = (1.15, 1.35)  # of the recorded step


def fi_curve(steps: StepSeries) -> FiCurve:
    """Repeats are averaged, and a block is left out."""
    amplitudes = np.array([level.current for level in steps.levels]) - steps.holding
    rates = np.array([len(level.spikes) for level in steps.levels]) * 1000 / (steps.stop - steps.start)
    same = np.cumsum(np.diff(amplitudes, prepend=amplitudes[0]) > 0.01 * np.ptp(amplitudes))
    amplitudes, rates = (np.bincount(same, x) / np.bincount(same) for x in (amplitudes, rates))
    end = len(rates) - np.argmax(rates[::-1])
    return [amplitudes[:end].tolist(), np.maximum.accumulate(rates[:end]).tolist()]


def _stretched(curves: Sequence[FiCurve], rate: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Those that rise from silence to `rate`, with their currents as multiples of the one that gives it."""
    for currents, rates in (map(np.array, curve) for curve in curves):
        if rates[0] == 0 and rates[-1] >= rate:
            rising = rates + 1e-9 * np.arange(len(rates))
            if (own := np.interp(rate, rising, currents)) > 0:
                yield currents / own, rates


def borrowed_counts(steps: StepSeries, firing: Level, curves: Sequence[FiCurve]) -> list[Expected]:
    seconds, amplitude = (steps.stop - steps.start) / 1000, firing.current - steps.holding
    stretched = list(_stretched(curves, len(firing.spikes) / seconds))
    if len(stretched) < _FEWEST_CURVES or amplitude <= 0:
        return []
    rheobase = np.median([x[np.argmax(rates > 0) + np.array([-1, 0])].mean() for x, rates in stretched])
    silent = max((level.current for level in steps.levels if level.current < firing.current), default=-np.inf)
    found = []
    for multiple in (*(rheobase + way * (1 - rheobase) for way in _WAYS), *_MULTIPLES):
        counts = [seconds * np.interp(multiple, x, rates) for x, rates in stretched if multiple <= x[-1]]
        current = float(steps.holding + multiple * amplitude)
        if len(counts) >= _FEWEST_CURVES and current > silent:
            low, middle, high = np.quantile(counts, [0.25, 0.5, 0.75]).tolist()
            found.append(
                Expected(current, middle, LEAST_TOLERANCE + (high - low) / 4, firing, bool(multiple > 1))
            )
    return found
