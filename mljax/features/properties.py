"""The properties by which cells are usually compared. A recording and a model are measured alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.recordings.landmarks import spike_onsets
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_series import BIN_MS, StepSeries
from mljax.recordings.trace import Trace

Measured = dict[str, float]

_BASELINE_MS, _FIRING_BASELINE_MS = 50.0, 300.0
_STEADY_SHARE = 0.2  # of the step, at its end
_LEAST_DEFLECTION_MV, _LINEAR_MV = 3.0, 20.0
_GRID_MS, _SMOOTHED_POINTS = 0.5, 9
_AROUND_SPIKE_MS = np.arange(-20, 30, 0.02)
_TROUGH_MS = 100.0
_MOST_STEPS, _MOST_SPIKES = 8, 9


class StepResponse(NamedTuple):
    """Times are from the start of the sweep."""

    amplitude: float  # above the holding current
    start: float
    stop: float
    time: np.ndarray
    voltage: np.ndarray
    all_spikes: np.ndarray

    @property
    def spikes(self) -> np.ndarray:
        """During the step. The peak of one may come just after it."""
        return self.all_spikes[(self.all_spikes > self.start) & (self.all_spikes < self.stop + 2 * BIN_MS)]

    @property
    def rate(self) -> float:
        return 1000 * len(self.spikes) / (self.stop - self.start)

    @property
    def fired_before(self) -> bool:
        return bool(
            np.any((self.all_spikes < self.start) & (self.all_spikes > self.start - _FIRING_BASELINE_MS))
        )

    @property
    def ends_silent(self) -> bool:
        """A cell that fires by itself may finish a spike after the step has begun."""
        return not np.any(self.spikes > self.start + _STEADY_SHARE * (self.stop - self.start))

    def smoothed(self, start: float, stop: float) -> np.ndarray:
        """On an even grid."""
        values = np.interp(np.arange(start, stop, _GRID_MS), self.time, self.voltage)
        padded = np.pad(values, _SMOOTHED_POINTS // 2, "edge")
        return np.convolve(padded, np.ones(_SMOOTHED_POINTS) / _SMOOTHED_POINTS, "valid")

    def baseline(self) -> float:
        """The voltage before the step."""
        span = _FIRING_BASELINE_MS if self.fired_before else _BASELINE_MS
        times = np.arange(
            max(min(self.start - 2 * BIN_MS, 0), self.start - span), self.start - BIN_MS, _GRID_MS
        )
        return float(np.median(np.interp(times, self.time, self.voltage)))

    def deflection(self) -> np.ndarray:
        """From the baseline, all through the step."""
        return self.smoothed(self.start, self.stop - BIN_MS) - self.baseline()

    def steady_deflection(self) -> float:
        deflection = self.deflection()
        return float(np.median(deflection[-max(round(_STEADY_SHARE * len(deflection)), 1) :]))


def recorded_responses(traces: Sequence[Trace], steps: StepSeries) -> list[StepResponse]:
    """To the first step of each sweep, from the weakest. There are none if the current is a ramp."""
    pattern = np.append(steps.pattern[round(steps.start / BIN_MS) :], 0)
    first = pattern[: max(np.argmax(pattern < pattern[0] / 2), 1)]
    if len(first) < _BASELINE_MS / BIN_MS or np.quantile(np.abs(first - 1), 0.9) > 0.1:
        return []
    stop, found = steps.start + BIN_MS * len(first), []
    for level in steps.levels:
        trace = traces[level.place]
        time, amplitude = trace.time - trace.start, level.current - steps.holding
        found.append(
            StepResponse(amplitude, steps.start, stop, time, trace.voltage, time[find_spikes(trace).peaks])
        )
    return found


def _some(steps: Sequence[StepResponse]) -> list[StepResponse]:
    """Evenly spread, with both ends. A model is given each of them, so their number is limited."""
    return [steps[k] for k in np.unique(np.linspace(0, len(steps) - 1, _MOST_STEPS).round()).astype(int)]


def _slack(responses: Sequence[StepResponse]) -> float:
    """A smaller step counts as none."""
    return 0.01 * float(np.ptp([0, *(one.amplitude for one in responses)]))


def passive_steps(responses: Sequence[StepResponse]) -> list[StepResponse]:
    """The hyperpolarising steps that leave the cell silent, from the strongest, which must move it clearly.

    After that one, only those are kept that stay near rest, where the I-V curve is straight; or else two.
    """
    found = [one for one in responses if one.amplitude < -_slack(responses) and one.ends_silent]
    if not found or -found[0].steady_deflection() <= _LEAST_DEFLECTION_MV:
        return []
    near = [one for one in found[1:] if -one.steady_deflection() < _LINEAR_MV]
    near = near if len(near) > 1 else found[1:][-2:]
    return [found[0], *(_some(near) if near else [])]


def firing_steps(responses: Sequence[StepResponse]) -> list[StepResponse]:
    """From the weakest that fires to the one that fires most. Stronger ones begin to block the cell."""
    found = [one for one in responses if len(one.spikes) and one.amplitude >= -_slack(responses)]
    last = max(range(len(found)), key=lambda k: (found[k].rate, k), default=-1)
    return _some(found[: last + 1]) if found else []


def _resistance(steps: Sequence[StepResponse], *, fires_by_itself: bool) -> float:
    """The slope of the I-V curve. A cell that fires by itself has no point at rest to add to it."""
    currents, voltages = np.array([(one.amplitude, one.steady_deflection()) for one in steps]).T
    if fires_by_itself and np.ptp(currents) > -0.1 * currents.min():
        voltages += [one.baseline() for one in steps]
    else:
        currents, voltages = np.append(currents, 0), np.append(voltages, 0)
    return 1000 * float(np.polyfit(currents, voltages, 1)[0])


def _time_constant(steps: Sequence[StepResponse]) -> float:
    """Of their sum, which is less noisy than each. NaN if it is too short to see."""
    total = np.sum([one.deflection() for one in steps], 0)
    level = (1 - 1 / np.e) * total.min()
    if (after := int(np.argmax(total <= level))) < 2:
        return np.nan
    return _GRID_MS * (after - float((level - total[after]) / (total[after - 1] - total[after])))


def of_passive_steps(steps: Sequence[StepResponse], *, is_strongest_linear: bool) -> Measured:
    """`steps` are as `passive_steps` chose them, for this cell or for the recording that it imitates."""
    linear = [one for one in steps[0 if is_strongest_linear else 1 :] if one.ends_silent]
    found = Measured()
    if linear:
        fires = any(one.fired_before for one in steps)
        found["input_resistance_MOhm"] = _resistance(linear, fires_by_itself=fires)
    if calm := [one for one in linear if not len(one.spikes)]:
        found["time_constant_ms"] = _time_constant(calm)
    found = {name: value for name, value in found.items() if value > 0}
    if steps[0].ends_silent and (deepest := float(steps[0].deflection().min())) < -_LEAST_DEFLECTION_MV:
        found["sag_ratio"] = 1 - steps[0].steady_deflection() / deepest
    return found


def is_strongest_linear(steps: Sequence[StepResponse]) -> bool:
    """Does the first of the `passive_steps` count for the slope and the time constant too?"""
    return len(steps) < 3 or -steps[0].steady_deflection() < _LINEAR_MV


def _shape(
    time: np.ndarray, voltage: np.ndarray, at: float, until: float
) -> tuple[float, float, float] | None:
    """One spike's threshold and width; and the depth of its trough, if that comes before `until`."""
    around = Trace(np.interp(at + _AROUND_SPIKE_MS, time, voltage), float(np.diff(_AROUND_SPIKE_MS[:2])[0]))
    found = find_spikes(around)
    if not len(found.peaks):
        return None
    nearest = int(np.abs(_AROUND_SPIKE_MS[found.peaks]).argmin())
    onset, after = (
        spike_onsets(around)[0, nearest],
        voltage[(time > at) & (time < min(until, at + _TROUGH_MS))],
    )
    is_cut_off = not len(after) or (until < at + _TROUGH_MS and after.argmin() == len(after) - 1)
    return onset, found.width[nearest], np.nan if is_cut_off else onset - after.min()


def of_spikes(time: np.ndarray, voltage: np.ndarray, spikes: np.ndarray, stop: float) -> Measured:
    """The medians over spikes from all along a train, whose current ends at `stop`."""
    chosen = (
        np.unique(np.linspace(0, len(spikes) - 1, _MOST_SPIKES).round()).astype(int) if len(spikes) else ()
    )
    ends = np.append(spikes[1:], stop)
    shapes = [one for k in chosen if (one := _shape(time, voltage, spikes[k], ends[k]))]
    columns = zip(
        ("threshold_mV", "spike_width_ms", "afterhyperpolarisation_mV"), np.transpose(shapes), strict=False
    )
    return {name: float(np.nanmedian(values)) for name, values in columns if np.isfinite(values).any()}


def of_firing_steps(least: StepResponse, steps: Sequence[StepResponse]) -> Measured:
    """`least` is the weakest step that makes the cell fire. In a recording, it is the first of `steps`."""
    weak, strong = steps[0], steps[-1]
    found = {"rheobase_pA": max(least.amplitude, 0)} | of_spikes(
        weak.time, weak.voltage, weak.spikes, weak.stop
    )
    if strong.amplitude > 1.1 * max(weak.amplitude, 0):
        currents, rates = np.transpose([(one.amplitude, one.rate) for one in steps])
        found["fi_gain_Hz_per_pA"] = float(np.polyfit(currents, rates, 1)[0])
    trains = [np.diff(one.spikes) for one in steps[len(steps) // 2 :] if len(one.spikes) > 2]
    if trains:
        found["adaptation_ratio"] = float(np.median([one[-1] / one[0] for one in trains]))
    return found
