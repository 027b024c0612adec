"""The model's noise, fitted so that its voltage wanders no more than the cell's where both are at rest."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.model.cell import Cell
from mljax.model.steady_states import steady_state
from mljax.recordings import protocols, response
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace

# The voltage is averaged in bins, which removes most of the amplifier's noise, and measured in windows.
_BIN_MS, _WINDOW_BINS = 2.0, 50
_NEAR_SPIKE_MS = 10.0
_RESPONSE_TAUS_MS = (1.0, 4.0, 12.0, 40.0)
_STEADY_SHARE = 0.01  # of the current's range
_VOLTAGES = 4

# The model is linearised at least this far below the threshold.
_BELOW_THRESHOLD_MV = 15.0

_LEAST_GAMMA = 0.01
_FREQUENCIES = np.geomspace(0.005, 10, 64)  # radians per ms


class Wander(NamedTuple):
    """At a few voltages: the sd within a window, less its trend. It is infinite where no window is left."""

    voltage: Array
    sd: Array


def _windows(trace: Trace, steady: float) -> list[tuple[float, float]]:
    """The mean and sd of each that has no spike. The response to a changing current is regressed out."""
    from scipy.signal import lfilter

    voltage, current = (
        response.binned(trace.voltage, trace.time, _BIN_MS),
        protocols.binned_current(trace, _BIN_MS),
    )
    keeps = np.exp(-_BIN_MS / np.array(_RESPONSE_TAUS_MS))
    responses = np.transpose(
        [lfilter([1 - keep], [1, -keep], current, zi=keep * current[:1])[0] for keep in keeps]
    )
    spikes, trend, found = (
        trace.time[find_spikes(trace).peaks] - trace.start,
        np.vander(np.arange(_WINDOW_BINS), 2),
        [],
    )
    for first in range(0, len(voltage) - _WINDOW_BINS + 1, _WINDOW_BINS // 2):
        part = slice(first, first + _WINDOW_BINS)
        if not np.diff(
            np.searchsorted(
                spikes, [_BIN_MS * part.start - _NEAR_SPIKE_MS, _BIN_MS * part.stop + _NEAR_SPIKE_MS]
            )
        ):
            design = np.c_[trend, responses[part]] if current[part].std() > steady else trend
            left = voltage[part] - design @ np.linalg.lstsq(design, voltage[part], rcond=None)[0]
            found.append((voltage[part].mean(), left.std()))
    return found


def recorded_wander(traces: Sequence[Trace], threshold: float) -> Wander:
    steady = _STEADY_SHARE * protocols.current_range(traces)
    windows = np.array(
        sorted(one for trace in traces for one in _windows(trace, steady)) or [(threshold, np.inf)]
    )
    groups = np.array_split(np.repeat(windows, _VOLTAGES, axis=0), _VOLTAGES)
    voltage, sd = np.transpose([np.median(group, axis=0) for group in groups])
    return Wander._make([np.minimum(voltage, threshold - _BELOW_THRESHOLD_MV), sd])


def _share_measured() -> np.ndarray:
    """At each frequency: what the bins let through, and a window's mean and trend do not take."""
    x = _FREQUENCIES * _BIN_MS * _WINDOW_BINS / 2
    mean, trend = np.sin(x) / x, (np.sin(x) - x * np.cos(x)) / x**2
    return np.sinc(_FREQUENCIES * _BIN_MS / (2 * np.pi)) ** 2 * (1 - mean**2 - 3 * trend**2)


def fitted_gamma(cell: Cell, recorded: Wander) -> Array:
    """The largest at which the model is nowhere noisier than the cell. Without a window, it is unchanged."""
    dtype = recorded.sd.dtype
    spectrum = steady_state(cell, recorded.voltage).noise_spectrum(jnp.asarray(_FREQUENCIES, dtype))
    weights = (_share_measured() * np.gradient(_FREQUENCIES) / np.pi).astype(dtype)
    gamma = (recorded.sd / jnp.sqrt((weights[:, None] * spectrum).sum(0))).min()
    return jnp.where(jnp.isfinite(gamma), jnp.maximum(gamma, _LEAST_GAMMA), cell["gamma"])
