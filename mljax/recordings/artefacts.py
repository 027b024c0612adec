"""What passes for a spike but is none: a stimulus artefact, the edge of a step, or a passive response."""

import numpy as np

from mljax.recordings.peaks import Peaks

_NARROWEST_SPIKE_MS = 0.12
_SUSPECT_WIDTH_MS = 0.5
_RARE_WIDTH_MS = 0.26
_TALLEST_SPIKE_MV = 160.0
_LEAST_RESET_MV = 3.0

# A peak of this height and level is a full spike, whatever else it looks like.
_FULL_HEIGHT_MV = 45.0
_OVERSHOOT_MV = -15.0

# So is a smaller one that gets there from below this level. A spike's foot lies above the other.
_HIGHEST_FOOT_MV, _LOWEST_FOOT_MV = -25.0, -55.0

_EDGE_MS = 0.4
_SLOW_WIDTH_MS = 3.0
_WAVE_WIDTH_MS, _WAVE_MV = 20.0, -30.0
_VERY_SLOW_WIDTH_MS = 70.0


def _around(voltage: np.ndarray, dt: float, samples: np.ndarray, start: float, stop: float) -> np.ndarray:
    """(peaks, samples) from `start` to `stop` ms after each of `samples`."""
    offsets = np.unique(np.round(np.linspace(start, stop, 100) / dt)).astype(int)
    return voltage[np.clip(samples[:, None] + offsets, 0, len(voltage) - 1)]


def _overshoots(voltage: np.ndarray, peaks: Peaks) -> np.ndarray:
    """The level alone would not do, since a trace may have lost its offset."""
    tops = voltage[peaks.sample]
    is_far = (peaks.height >= _FULL_HEIGHT_MV) | (tops - peaks.height < _HIGHEST_FOOT_MV)
    return (tops > _OVERSHOOT_MV) & is_far


def _is_undersampled_spike(voltage: np.ndarray, dt: float, peaks: Peaks) -> np.ndarray:
    """Where one sample is all that a narrow spike gets, only the level that it starts from tells it apart."""
    foot = np.median(_around(voltage, dt, peaks.sample, -1.5, -0.5), axis=1)
    return (2 * dt > _RARE_WIDTH_MS) & (foot > _LOWEST_FOOT_MV) & _overshoots(voltage, peaks)


def _rings(voltage: np.ndarray, dt: float, peaks: Peaks) -> np.ndarray:
    """Is there an equally brief swing the other way, just before or after?"""
    near = _around(voltage, dt, peaks.sample, -0.8, 0.8).min(1)
    sides = (_around(voltage, dt, peaks.sample, *span) for span in ((-1.5, -1.0), (1.0, 1.5)))
    return np.minimum(*(np.median(side, axis=1) for side in sides)) - near > 0.2 * peaks.height


def _leaves_no_trace(voltage: np.ndarray, dt: float, peaks: Peaks) -> np.ndarray:
    """Real spikes can be as brief as a shock, but they end in a tail or leave the cell hyperpolarised."""
    spans = (-2, -1), (0.4, 0.6), (1, 2)
    before, tail, after = (np.median(_around(voltage, dt, peaks.sample, *ms), axis=1) for ms in spans)
    has_tail = (tail - before > 0.05 * peaks.height) & (peaks.width > 0.75 * _RARE_WIDTH_MS)
    return (after > before - 3) & ~has_tail


def _rebounds(voltage: np.ndarray, dt: float, peaks: Peaks) -> np.ndarray:
    """After a negative shock, much of a peak's height is only the way back."""
    level = np.median(_around(voltage, dt, peaks.sample, -10, -3), axis=1)
    dip = level - _around(voltage, dt, peaks.sample, -2, 0).min(1)
    tops = voltage[peaks.sample]
    return (tops < _OVERSHOOT_MV) & (dip > np.maximum(tops - level, 10))


def _resets(voltage: np.ndarray, dt: float, peaks: Peaks) -> np.ndarray:
    """An integrate-and-fire cell creeps up to its spike, drops below that at once, and stays there."""

    def at(ms: float) -> np.ndarray:
        samples = int(np.sign(ms) * max(round(abs(ms) / dt), 2))
        return voltage[np.clip(peaks.sample + samples, 0, len(voltage) - 1)]

    drop = np.minimum(at(-0.3), at(-1) + 2) - at(0.3)
    stays = (np.abs(at(0.6) - at(0.3)) < drop / 4) & (at(1.5) < at(-0.3) - drop / 2)
    return (drop > _LEAST_RESET_MV) & stays & (peaks.height <= _TALLEST_SPIKE_MV)


def is_shock(voltage: np.ndarray, dt: float, peaks: Peaks) -> np.ndarray:
    width, narrow = peaks.width, peaks.width < _SUSPECT_WIDTH_MS
    broad = width[~narrow & (peaks.height >= _FULL_HEIGHT_MV)]
    unlike = width < (np.median(broad) / 3 if len(broad) else 0)
    rare = (width < _RARE_WIDTH_MS) & ~_is_undersampled_spike(voltage, dt, peaks)
    odd = _leaves_no_trace(voltage, dt, peaks) & (unlike | rare)
    odd |= _rings(voltage, dt, peaks) | (peaks.height > _TALLEST_SPIKE_MV)
    brief = (width < _NARROWEST_SPIKE_MS) | (narrow & odd)
    return (brief & ~_resets(voltage, dt, peaks)) | _rebounds(voltage, dt, peaks)


def _jumps(current: np.ndarray, dt: float) -> np.ndarray:
    """The times of a current's steps. One that jumps all the time has none."""
    size = np.abs(np.diff(current))
    times = dt * (np.flatnonzero(size > 0.1 * np.ptp(current)) + 1)
    return times if 2 * len(times) < dt * len(current) else times[:0]


def is_edge(voltage: np.ndarray, dt: float, peaks: Peaks, current: np.ndarray | None) -> np.ndarray:
    """The electrode's answer to a step: it is there at once, and a small spike is not."""
    rise, fall = np.abs(peaks.at(0.9) - peaks.at(0.1))
    small = peaks.height < _FULL_HEIGHT_MV
    sudden = small & (rise < max(0.14, 0.9 * min(dt, 0.2))) & (fall > 2 * rise)
    sudden &= ~_is_undersampled_spike(voltage, dt, peaks)
    if current is None:
        return sudden
    jumps = np.r_[-np.inf, _jumps(current, dt), np.inf]

    def at_jump(times: np.ndarray) -> np.ndarray:
        return jumps[np.searchsorted(jumps, times - _EDGE_MS - dt)] <= times + dt

    weak = small | (voltage[peaks.sample] < _OVERSHOOT_MV) | (peaks.width < _SUSPECT_WIDTH_MS)
    square = at_jump(peaks.at(0.5)[0]) & at_jump(peaks.at(0.9)[1]) & at_jump(peaks.at(0.5)[1])
    return sudden | square | (weak & at_jump(dt * peaks.sample))


def is_passive(voltage: np.ndarray, dt: float, peaks: Peaks) -> np.ndarray:
    """A charging membrane and a synaptic potential move fastest at first, both up and down.

    A spike gathers speed on its way up, or else leaps far higher and faster than it falls.
    """
    (foot_up, foot_down), (top_up, top_down) = (np.abs(peaks.at(0.5) - peaks.at(k)) for k in (0.1, 0.9))
    rise, fall = foot_up + top_up, foot_down + top_down
    abrupt = fall < np.maximum(2 * dt, 0.02 * peaks.width)
    full = (peaks.height >= _FULL_HEIGHT_MV) & (voltage[peaks.sample] > _OVERSHOOT_MV)
    leaps = _overshoots(voltage, peaks) & (3 * rise < fall)
    slows = foot_up <= np.where(3 * rise < fall, 1.1, 0.75) * top_up + dt
    charges = slows & (abrupt | (top_down < 0.6 * foot_down))
    square = rise + fall < 0.25 * peaks.width
    passive = (peaks.width > _SLOW_WIDTH_MS) & charges & ~leaps
    low_wave = (peaks.width > _WAVE_WIDTH_MS) & (voltage[peaks.sample] < _WAVE_MV)
    # A very slow one counts only with a real upstroke, of about 1 mV/ms, as a heart cell has.
    upstroke = full & (top_up < 0.5 * peaks.height) & ~abrupt
    return passive | low_wave | np.where(peaks.width > _VERY_SLOW_WIDTH_MS, ~upstroke, square)
