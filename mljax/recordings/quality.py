"""Notes on a sweep that reads without error, but that a fit should not take on trust."""

import numpy as np

from mljax.recordings.spikes import find_spikes, noise_of
from mljax.recordings.trace import Trace, railed

_WIDEST_POINTED_MS = 20.0
_LEAST_SHOULDER_MV = 5.0


def _is_flat_topped(voltage: np.ndarray, peak: int, reach: int, tolerance: float) -> bool:
    """One top's length away, a rounded peak has fallen by eight tolerances, and a clipped one by more."""
    part = voltage[max(peak - 3 * reach, 0) : peak + 3 * reach + 1]
    top = np.flatnonzero(part >= voltage[peak] - tolerance)
    length = top[-1] - top[0]
    if len(top) < 2 or top[0] < length or top[-1] + length >= len(part):
        return False
    shoulder = voltage[peak] - max(part[top[0] - length], part[top[-1] + length])
    # Two samples can straddle a peak by chance, but hardly to the last digit.
    sure = len(top) > 2 or part[top[0]] == part[top[1]]
    return bool(sure and shoulder > max(_LEAST_SHOULDER_MV, 16 * tolerance))


def _clipping(trace: Trace) -> str | None:
    spikes, voltage = find_spikes(trace), trace.voltage
    if not len(spikes.peaks) or np.ndim(trace.dt):
        return None
    ceiling, tolerance = voltage[spikes.peaks].max(), 3 * noise_of(voltage[np.isfinite(voltage)])
    highest = (voltage[spikes.peaks] >= ceiling - tolerance) & (spikes.width < _WIDEST_POINTED_MS)
    reaches = np.ceil(spikes.width[highest] / trace.dt).astype(int) + 1
    flat = [
        _is_flat_topped(voltage, *one, tolerance) for one in zip(spikes.peaks[highest], reaches, strict=True)
    ]
    if (np.sum(flat) < 2 and len(spikes.peaks) > 1) or not np.mean(flat or [False]) > 0.6:
        return None
    return (
        f"The spikes are clipped at {ceiling:.0f} mV, so a fit gets their height and shape wrong. "
        "Record with a wider range or a lower gain."
    )


def remarks(trace: Trace) -> list[str]:
    if fault := railed(trace):
        return [f"Sweep {trace.sweep} is {fault}, and cannot be fitted."]
    return [note] if (note := _clipping(trace)) else []
