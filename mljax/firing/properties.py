"""The properties by which cells are usually compared. A recording and a model are measured alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.recordings.landmarks import spike_onsets
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_series import BIN_MS, StepSeries
from mljax.recordings.trace import Trace

Measured = dict[str, float]

_BASELINE_MS = 50.0
_STEADY_SHARE = 0.2  # of the step, at its end
_LEAST_DEFLECTION_MV = 3.0
_GRID_MS, _SMOOTHED_POINTS = 0.5, 9
_AROUND_SPIKE_MS = np.arange(-20, 30, 0.02)


class StepResponse(NamedTuple):
    """Times are from the start of the sweep."""

    amplitude: float  # above the holding current
    start: float
    stop: float
    time: np.ndarray
    voltage: np.ndarray
    spikes: np.ndarray  # during the step

    @property
    def rate(self) -> float:
        return 1000 * len(self.spikes) / (self.stop - self.start)

    def deflection(self) -> np.ndarray:
        """From the voltage before the step, all through it, on an even grid."""
        before, during = (
            np.interp(np.arange(*ends, _GRID_MS), self.time, self.voltage)
            for ends in ((self.start - _BASELINE_MS, self.start - BIN_MS), (self.start, self.stop - BIN_MS))
        )
        padded = np.pad(during - np.median(before), _SMOOTHED_POINTS // 2, "edge")
        return np.convolve(padded, np.ones(_SMOOTHED_POINTS) / _SMOOTHED_POINTS, "valid")


def recorded_responses(traces: Sequence[Trace], steps: StepSeries) -> list[StepResponse]:
    """To the first step of each sweep, from the weakest. There are none if the current is a ramp."""
    pattern = np.append(steps.pattern[round(steps.start / BIN_MS) :], 0)
    first = pattern[: max(np.argmax(pattern < pattern[0] / 2), 1)]
    if len(first) < _BASELINE_MS / BIN_MS or np.quantile(np.abs(first - 1), 0.9) > 0.1:
        return []
    stop = steps.start + BIN_MS * len(first)
    return [
        StepResponse(
            level.current - steps.holding,
            steps.start,
            stop,
            trace.time - trace.start,
            trace.voltage,
            level.spikes[level.spikes < stop + 2 * BIN_MS],
        )
        for level in steps.levels
        for trace in [traces[level.place]]
    ]


def passive_steps(responses: Sequence[StepResponse]) -> list[StepResponse]:
    """The weakest hyperpolarising step that moves the voltage clearly, and the strongest; or none."""
    found = [one for one in responses if one.amplitude < 0 and not len(one.spikes)]
    found = [one for one in found if -_steady(one.deflection()) > _LEAST_DEFLECTION_MV]
    return [found[-1], found[0]] if found else []


def _steady(deflection: np.ndarray) -> float:
    return float(np.median(deflection[-max(round(_STEADY_SHARE * len(deflection)), 1) :]))


def of_passive_steps(weak: StepResponse, strong: StepResponse) -> Measured:
    small, large = weak.deflection(), strong.deflection()
    return {
        "input_resistance_MOhm": 1000 * _steady(small) / weak.amplitude,
        "time_constant_ms": _GRID_MS * float(np.argmax(small <= (1 - 1 / np.e) * small.min())),
        "sag_ratio": 1 - _steady(large) / float(large.min()),
    }


def _onset_and_width(time: np.ndarray, voltage: np.ndarray, at: float) -> tuple[float, float] | None:
    around = Trace(np.interp(at + _AROUND_SPIKE_MS, time, voltage), float(np.diff(_AROUND_SPIKE_MS[:2])[0]))
    found = find_spikes(around)
    if not len(found.peaks):
        return None
    nearest = int(np.abs(_AROUND_SPIKE_MS[found.peaks]).argmin())
    return spike_onsets(around)[nearest], found.width[nearest]


def of_spikes(time: np.ndarray, voltage: np.ndarray, spikes: np.ndarray) -> Measured:
    """The median of the first, the middle and the last one."""
    chosen = np.unique(spikes[[0, len(spikes) // 2, -1]]) if len(spikes) else ()
    found = [one for at in chosen if (one := _onset_and_width(time, voltage, at))]
    return (
        dict(zip(("threshold_mV", "spike_width_ms"), np.median(found, 0).tolist(), strict=True))
        if found
        else {}
    )


def of_firing_steps(least: StepResponse, weak: StepResponse, strong: StepResponse) -> Measured:
    """`least` is the weakest step that makes the cell fire. In a recording, `weak` is the same step."""
    found = {"rheobase_pA": max(least.amplitude, 0)} | of_spikes(weak.time, weak.voltage, weak.spikes)
    if strong.amplitude > 1.1 * max(weak.amplitude, 0):
        found["fi_gain_Hz_per_pA"] = (strong.rate - weak.rate) / (strong.amplitude - weak.amplitude)
    if len(intervals := np.diff(strong.spikes)) > 1:
        found["adaptation_ratio"] = float(intervals[-1] / intervals[0])
    return found
