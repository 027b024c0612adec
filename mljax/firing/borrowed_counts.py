"""What the f-I curves of a population say of one cell, where its own steps say nothing. These are priors.

Cells of one kind differ mostly in how much current they need, and less in the shape of their curves.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mljax.firing import expected_counts
from mljax.firing.expected_counts import LEAST_TOLERANCE, Expected
from mljax.recordings.step_series import Level, StepSeries

# Rising steps above the holding current, and the spikes a second under each.
FiCurve = list[list[float]]

_FEWEST_CURVES = 3
_WAYS = (-0.25, 0.25, 0.6)  # from the typical rheobase to the recorded step
_MULTIPLES = (1.15, 1.35)  # of the recorded step

# The powers of the rate that may grow in proportion to the current: from a straight curve to a square root.
_EXPONENTS = np.linspace(1, 2, 11)
_FEWEST_FOR_EXPONENT = 5
_FOOT_WAYS, _FOOT_TOLERANCE_SHARE = (-0.2, 0.3, 0.65), 0.12
_BEND_AT_FOOT = 0.6  # of that further up, to which saturation adds


def fi_curve(steps: StepSeries) -> FiCurve:
    """Repeats are averaged, and a block is left out."""
    amplitudes = np.array([level.current for level in steps.levels]) - steps.holding
    rates = np.array([len(level.spikes) for level in steps.levels]) * 1000 / (steps.stop - steps.start)
    same = np.cumsum(np.diff(amplitudes, prepend=amplitudes[0]) > 0.01 * np.ptp(amplitudes))
    amplitudes, rates = (np.bincount(same, x) / np.bincount(same) for x in (amplitudes, rates))
    end = len(rates) - np.argmax(rates[::-1])
    return [amplitudes[:end].tolist(), np.maximum.accumulate(rates[:end]).tolist()]


def _stretched(curves: Sequence[FiCurve], rate: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Those that show their rheobase and reach `rate`. Their currents become multiples of that rate's."""
    for currents, rates in (map(np.array, curve) for curve in curves):
        if rates[-1] >= rate and (currents[rates == 0] > 0).any():
            rising = rates + 1e-9 * np.arange(len(rates))
            if (own := np.interp(rate, rising, currents)) > 0:
                yield currents / own, rates


def around_one_step(steps: StepSeries, firing: Level, curves: Sequence[FiCurve]) -> list[Expected]:
    """Each curve is stretched along the current until it passes through the one step that fires."""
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


def _firing_parts(curves: Sequence[FiCurve]) -> list[np.ndarray]:
    """Of those that have three rates, and rise from the first to the second."""
    parts = (points[:, points[1] > 0] for points in map(np.array, curves))
    return [points for points in parts if points.shape[1] >= 3 and points[1, 1] > points[1, 0]]


def common_exponent(curves: Sequence[FiCurve]) -> float | None:
    """Three counts hardly show how one curve bends, but those of many cells together do."""
    firing = _firing_parts(curves)

    def misfit(exponent: float) -> float:
        lines = ((np.polyval(np.polyfit(x, rates**exponent, 1), x), rates) for x, rates in firing)
        return sum(np.mean((np.maximum(line, 0) ** (1 / exponent) - rates) ** 2) for line, rates in lines)

    return float(min(_EXPONENTS, key=misfit)) if len(firing) >= _FEWEST_FOR_EXPONENT else None


def below_two_steps(
    steps: StepSeries, first: Level, second: Level, curves: Sequence[FiCurve]
) -> list[Expected]:
    """From silence to the weakest step that fires. The slope is halfway from the cell's to the usual one."""
    if not (exponent := common_exponent(curves)):
        return []
    power, count, seconds = (
        1 + _BEND_AT_FOOT * (exponent - 1),
        len(first.spikes),
        (steps.stop - steps.start) / 1000,
    )
    own = (max(len(second.spikes), count + 0.5) ** power - count**power) / (second.current - first.current)
    usual = np.median(
        [np.ptp((seconds * rates[:2]) ** power) / np.ptp(x[:2]) for x, rates in _firing_parts(curves)]
    )
    silent = max(level.current for level in steps.levels if level.current < first.current)
    reach = min(count**power / float(np.sqrt(own * usual)), first.current - silent)
    found = []
    for way in _FOOT_WAYS:
        current, spikes = first.current - (1 - way) * reach, count * max(way, 0) ** (1 / power)
        if current > silent:
            found.append(Expected(current, spikes, LEAST_TOLERANCE + _FOOT_TOLERANCE_SHARE * spikes, first))
    return found


def with_borrowed(steps: StepSeries, curves: Sequence[FiCurve]) -> list[Expected]:
    """The counts that one cell alone would expect, but with the population's wherever those reach."""
    own, firing = expected_counts.expected_counts(steps), expected_counts.firing_levels(steps)
    if len(firing) == 1 and not expected_counts.shows_block(steps):
        borrowed = around_one_step(steps, firing[0], curves)
        reach = max((one.current for one in borrowed), default=-np.inf)
        return borrowed + [one for one in own if one.is_rebound or one.current > reach]
    beyond_foot = [one for one in own if one.is_rebound or one.current > firing[0].current]
    if len(beyond_foot) < len(own) and (foot := below_two_steps(steps, firing[0], firing[1], curves)):
        return foot + beyond_foot
    return own
