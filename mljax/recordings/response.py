"""How a voltage answers a current: whether that current is the cell's input at all, and on what scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, railed, typical_step

_BIN_MS = 2.0
_SPIKE_IN_WIDTHS = (-2.0, 3.0)
_LEAST_BINS = 20

# In standard errors.
_SIGNIFICANT = 4.0

# A cell of 2,000 pF charges this slowly, in mV/ms per pA. A larger one must show a significant answer.
_SLOWEST_CHARGING = 1 / 2000

# The correlation with a current at which a voltage is said to follow it.
FOLLOWS = 0.3
_MEMBRANE_TIMES_MS = (0.5, 10.0)

Waveforms = Sequence[np.ndarray | None]


class Response(NamedTuple):
    """How much faster the voltage rises, in mV/ms for each unit of current: the reciprocal capacitance."""

    slope: float
    error: float

    @property
    def is_clear(self) -> bool:
        return self.slope > _SIGNIFICANT * self.error


def binned(values: np.ndarray, time: np.ndarray, step: float) -> np.ndarray:
    """The mean in each whole `step` of ms, where a value holds until the next; at least one."""
    time = time - time[0]
    integral = np.append(0, np.cumsum(values[:-1] * np.diff(time)))
    return np.diff(np.interp(np.arange(0, max(time[-1], step) + 1e-6, step), time, integral)) / step


def near_spikes(trace: Trace, times: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """Which of `times` lie within a spike, or within `margin` ms of one."""
    spikes = find_spikes(trace)
    starts, stops = (trace.time[spikes.peaks] + widths * spikes.width for widths in _SPIKE_IN_WIDTHS)
    begun = np.searchsorted(np.sort(starts) - margin, times, "right")
    return begun > np.searchsorted(np.sort(stops) + margin, times)


def _between_spikes(current: np.ndarray, trace: Trace) -> np.ndarray:
    """Rows of the voltage's rise, the voltage and the current, each less its mean over this sweep."""
    if len(trace.voltage) < _LEAST_BINS or not np.isfinite(trace.voltage + current).all() or railed(trace):
        return np.zeros((0, 3))
    voltage, drive = (binned(values, trace.time, _BIN_MS) for values in (trace.voltage, current))
    rows = np.c_[np.diff(voltage) / _BIN_MS, voltage[:-1], (drive[:-1] + drive[1:]) / 2]
    rows = rows[~near_spikes(trace, trace.start + _BIN_MS * np.arange(1, len(voltage)), _BIN_MS)]
    return rows - rows.mean(0) if len(rows) else rows


def response(currents: Waveforms, traces: Sequence[Trace]) -> Response:
    """By regressing the voltage's rise between spikes on the current and on the voltage itself."""
    pairs = [(one, trace) for one, trace in zip(currents, traces, strict=True) if one is not None]
    rise, voltage, current = np.concatenate([np.zeros((0, 3)), *(_between_spikes(*pair) for pair in pairs)]).T
    if len(rise) < _LEAST_BINS or np.ptp(current) <= 1e-9 * max(np.abs(one).max() for one, _ in pairs):
        return Response(0.0, np.inf)
    rise, current = (x - voltage * (voltage @ x) / max(voltage @ voltage, 1e-300) for x in (rise, current))
    spread = max(float(current @ current), 1e-300)
    slope = float(current @ rise) / spread
    return Response(slope, float(np.std(rise - slope * current)) / spread**0.5)


def correlation(currents: Waveforms, traces: Sequence[Trace]) -> float:
    """Of the voltage with the current, as a quick or a slow membrane would smooth it."""
    from scipy.signal import lfilter

    sums = np.zeros((len(_MEMBRANE_TIMES_MS), 3))
    for values, trace in zip(currents, traces, strict=True):
        if values is None or not np.isfinite(trace.voltage).all():
            continue
        voltage = trace.voltage - trace.voltage.mean()
        for k, decay in enumerate(np.exp(-typical_step(trace) / np.array(_MEMBRANE_TIMES_MS))):
            drive = lfilter([1 - decay], [1, -decay], values - values[0])
            drive -= drive.mean()
            sums[k] += drive @ voltage, drive @ drive, voltage @ voltage
    return float((sums[:, 0] / np.maximum(np.sqrt(sums[:, 1] * sums[:, 2]), 1e-300)).max())


def drives_the_spikes(currents: Waveforms, traces: Sequence[Trace]) -> bool:
    """Is the current higher just before the spikes than elsewhere, by two standard errors?"""
    excess, variance = 0.0, 0.0
    for values, trace in zip(currents, traces, strict=True):
        if values is not None and len(peaks := find_spikes(trace).peaks):
            drive = binned(values, trace.time, _BIN_MS)
            before = np.clip((trace.time[peaks] - trace.start) // _BIN_MS - 1, 0, len(drive) - 1).astype(int)
            excess += float(np.sum(drive[before] - drive.mean()))
            variance += len(peaks) * float(drive.var())
    return excess > 2 * variance**0.5


def is_unanswered(currents: Waveforms, traces: Sequence[Trace]) -> bool:
    """Would any cell have shown more of this current? A weak or steady one leaves the question open."""
    found = response(currents, traces)
    if found.is_clear or found.slope + _SIGNIFICANT * found.error > _SLOWEST_CHARGING:
        return False
    return not (correlation(currents, traces) >= FOLLOWS or drives_the_spikes(currents, traces))
