"""The waveform that one sweep's row of a Clampex epoch table describes."""

from typing import NamedTuple

import numpy as np

from mljax.errors import InputError

_STEP, _RAMP, _PULSES, _TRIANGLES, _COSINE, _BIPHASIC = 1, 2, 3, 4, 5, 7

# Clampex holds for this share of a sweep before the first epoch.
_LEAD = 64


class Epoch(NamedTuple):
    kind: int
    level: float
    duration: int  # samples, as are the next two
    period: int
    width: int


def _shape(epoch: Epoch, samples: int) -> np.ndarray:
    """From the level before, at 0, to the epoch's own, at 1."""
    index = np.arange(samples)
    if epoch.kind in (_STEP, _RAMP):
        return np.ones(samples) if epoch.kind == _STEP else index / max(epoch.duration - 1, 1)
    if epoch.kind not in (_PULSES, _TRIANGLES, _COSINE, _BIPHASIC) or epoch.period <= 0:
        raise InputError(f"The protocol has an epoch of type {epoch.kind} that cannot be rebuilt")
    phase = index % epoch.period
    # Clampex begins no pulse or cycle that the epoch has no room to finish.
    room = epoch.duration - (index - phase)
    return _cycle(epoch, phase) * (
        room >= (epoch.width if epoch.kind in (_PULSES, _BIPHASIC) else epoch.period)
    )


def _cycle(epoch: Epoch, phase: np.ndarray) -> np.ndarray:
    if epoch.kind == _TRIANGLES:
        return np.interp(phase, [0, epoch.width, epoch.period], [0, 1, 0])
    if epoch.kind == _COSINE:
        return (1 - np.cos(2 * np.pi * phase / epoch.period)) / 2
    return (phase < epoch.width) * np.where((epoch.kind == _BIPHASIC) & (2 * phase >= epoch.width), -1, 1)


def waveform(epochs: list[Epoch], samples: int, first: float, last: float) -> np.ndarray:
    """`first` and `last` are the levels before and after the epochs."""
    values, start, before = np.full(samples, last), samples // _LEAD, first
    values[:start] = first
    for epoch in epochs:
        length = int(np.clip(epoch.duration, 0, samples - start))
        values[start : start + length] = before + (epoch.level - before) * _shape(epoch, length)
        start, before = start + length, epoch.level
    return values
