"""Sweeps that repeat one step of current at several strengths, as an f-I curve is measured."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.recordings import protocols
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace

BIN_MS = 1.0

_ON_SHARE = 0.3  # of the step's height
_MOST_UNLIKE = 0.1  # a sweep's distance from a multiple of the step, as a share of the step
_LATE_PEAK_MS = 2.0

# A cell has stopped firing if it ends the step with a silence of this many intervals, and this share of it.
_SILENT_INTERVALS, _SILENT_SHARE = 2.5, 0.35
_BLOCKED_SHARE = 0.8  # of the highest count


class Level(NamedTuple):
    """One sweep."""

    place: int  # among the sweeps
    current: float  # during the step, with the holding current in it
    spikes: np.ndarray  # their times during the step, from the sweep's start
    later_spikes: int  # after the step


class StepSeries(NamedTuple):
    start: float  # ms from the start of a sweep
    stop: float
    holding: float
    levels: list[Level]  # from the weakest
    strongest: np.ndarray  # its current in each bin
    pattern: np.ndarray  # what one more unit of level adds to that

    @property
    def seconds(self) -> float:
        return (self.stop - self.start) / 1000

    @property
    def show_block(self) -> bool:
        """Does the strongest step make the cell stop firing, or fire less than a weaker one?"""
        top, most = self.levels[-1], max(len(level.spikes) for level in self.levels)
        return not self.keeps_firing(top) or len(top.spikes) < _BLOCKED_SHARE * most

    def next_to(self, current: float) -> Level:
        """The nearest level above it, or else the strongest."""
        return next((level for level in self.levels if level.current >= current), self.levels[-1])

    def current_at(self, level: float) -> np.ndarray:
        return self.strongest + (level - self.levels[-1].current) * self.pattern

    def keeps_firing(self, level: Level) -> bool:
        if len(level.spikes) < 2:
            return False
        allowed = max(
            _SILENT_INTERVALS * np.diff(level.spikes).max(), _SILENT_SHARE * (self.stop - self.start)
        )
        return bool(self.stop - level.spikes[-1] < allowed)


def find_step_series(traces: Sequence[Trace]) -> StepSeries | None:
    """Of the sweeps that are like the strongest. None under a fluctuating or steady current."""
    if traces[0].current is None or protocols.fluctuates(traces):
        return None
    currents = [protocols.binned_current(trace, BIN_MS) for trace in traces]
    strongest = max(currents, key=np.mean)
    alike = [k for k, current in enumerate(currents) if current.shape == strongest.shape]
    extra = strongest - min((currents[k] for k in alike), key=np.mean)
    least = _MOST_UNLIKE * np.ptp(strongest)
    extra = extra if extra.max() > least else strongest - strongest[0]
    if not extra.max() > max(least, 1e-6 * np.abs(strongest).max()):
        return None
    on = np.flatnonzero(extra > _ON_SHARE * extra.max())
    start, stop, height = BIN_MS * on[0], BIN_MS * (on[-1] + 1), np.median(extra[on])
    pattern, levels = np.where(np.abs(extra) > _MOST_UNLIKE * height, extra / height, 0), []
    for k in alike:
        change = np.median((currents[k] - strongest)[on])
        if np.abs(currents[k] - strongest - change * pattern).mean() <= _MOST_UNLIKE * np.abs(extra).mean():
            times = traces[k].time[find_spikes(traces[k]).peaks] - traces[k].start
            during = times[(times > start) & (times < stop + _LATE_PEAK_MS)]
            later = int((times >= stop + _LATE_PEAK_MS).sum())
            levels.append(Level(k, float(np.median(strongest[on]) + change), during, later))
    levels.sort(key=lambda level: level.current)
    return StepSeries(float(start), float(stop), float(strongest[0]), levels, strongest, pattern)
