"""The injected current behind a monitor's signal, which is noisy and picks up every spike."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mljax.recordings.spikes import find_spikes, noise_of
from mljax.recordings.trace import Trace, typical_step

# Steps are sought at each of these scales. The last ones hold whole cycles of mains hum.
_SCALES_MS = (0.3, 1.0, 4.0, 20.0, 50.0, 100.0)
_SIGNIFICANT = 6.0

# What is left beside the steps is noise if it is small, and if averaging over this time shrinks it.
_AVERAGED_MS = 5.0
_MOST_NOISE_PA = 30.0
_DRIFT_PA = 1.5
_MAINS_KHZ = (0.05, 0.06)

_ECHO_IN_WIDTHS = (-1.6, 3.0)

# A command's pulse for each spike has no more edges than this, where an echo changes at every sample.
_EDGES_A_SPIKE = 3
_STILL_SAMPLES = 100


class Recovered(NamedTuple):
    current: np.ndarray
    stepped: bool
    had_echo: bool


def _ends(values: np.ndarray, part: slice) -> tuple[float, float]:
    """The levels just before and after."""
    reach = max(3, (part.stop - part.start) // 10)
    before, after = values[max(part.start - reach, 0) : part.start], values[part.stop : part.stop + reach]
    return float(np.median(before)), float(np.median(after))


def _excursion(values: np.ndarray, part: slice) -> float:
    low, high = sorted(_ends(values, part))
    return max(values[part].max() - high, low - values[part].min())


def _bridge(values: np.ndarray, part: slice) -> np.ndarray:
    """Without the echo: the level before and then the level after, or a flat-topped pulse between them."""
    inner, (before, after) = values[part], _ends(values, part)

    def cost(level: float) -> np.ndarray:
        return np.append(0, np.cumsum(np.abs(inner - level)))

    def with_pulse(level: float) -> np.ndarray:
        """The best split into `before`, `level` and `after`."""
        entering = cost(before) - cost(level)
        stop = int(np.argmin(np.minimum.accumulate(entering) + cost(level) - cost(after)))
        start = int(np.argmin(entering[: stop + 1]))
        return np.repeat([before, level, after], [start, stop - start, len(inner) - stop])

    plain = with_pulse(before)
    pulse = with_pulse(float(np.median(inner[inner >= (inner.max() + inner.min()) / 2])))
    return pulse if np.abs(inner - pulse).sum() < 0.25 * np.abs(inner - plain).sum() else plain


def _without_echoes(values: np.ndarray, trace: Trace) -> np.ndarray | None:
    """None if the monitor does nothing around the spikes that it does not do elsewhere."""
    spikes, time = find_spikes(trace), trace.time
    edges = np.searchsorted(time, time[spikes.peaks, None] + spikes.width[:, None] * _ECHO_IN_WIDTHS)
    # In a fast train, a few samples between the spikes must stay to give the level.
    edges[:-1, 1] = np.minimum(edges[:-1, 1], edges[1:, 0] - 3)
    parts = [slice(a, b) for a, b in np.clip(edges + np.array([-1, 0]), 1, len(values) - 1) if a < b]
    if not parts:
        return None
    length = int(np.median([part.stop - part.start for part in parts]))
    anywhere = [slice(k, k + length) for k in np.linspace(1, len(values) - length - 1, 200).astype(int)]
    usual = np.quantile([_excursion(values, part) for part in anywhere], 0.25)
    if np.median([_excursion(values, part) for part in parts]) <= 4 * usual:
        return None
    cleaned = values.copy()
    for part in parts:
        cleaned[part] = _bridge(values, part)
    return None if np.array_equal(cleaned, values) else cleaned


def _running_difference(sums: np.ndarray, scale: int) -> np.ndarray:
    """The mean of the `scale` samples from each on, less that of those before it."""
    return np.pad((sums[2 * scale :] - 2 * sums[scale:-scale] + sums[: -2 * scale]) / scale, scale)


def _best_split(sums: np.ndarray, start: int, stop: int, near: np.ndarray) -> int:
    """Where among `near` two levels fit the stretch best."""
    left, right = sums[near] - sums[start], sums[stop] - sums[near]
    return int(near[np.argmax(left**2 / (near - start) + right**2 / (stop - near))])


def _edges(values: np.ndarray, dt: float) -> np.ndarray:
    """Large steps are found first, in a few samples. Smaller ones show in what those leave."""
    from scipy.signal import find_peaks

    edges = np.array([0, len(values)])
    for scale in np.unique(np.maximum(np.round(np.array(_SCALES_MS) / dt).astype(int), 2)):
        if 5 * scale > len(values):
            break
        sums = np.append(0, np.cumsum(values - _levels(values, edges)))
        change = np.abs(_running_difference(sums, scale))
        noise = max(1.4826 * np.median(change[scale:-scale]), 1e-3 * np.ptp(values))
        found = find_peaks(change, height=_SIGNIFICANT * noise, distance=scale)[0]
        edges = _settled(values, np.union1d(edges, found), scale)
    return edges


def _settled(values: np.ndarray, edges: np.ndarray, reach: int) -> np.ndarray:
    sums, edges = np.append(0, np.cumsum(values - values.mean())), edges.copy()
    for k in range(1, len(edges) - 1):
        near = np.arange(max(edges[k - 1] + 1, edges[k] - reach), min(edges[k + 1], edges[k] + reach + 1))
        edges[k] = _best_split(sums, edges[k - 1], edges[k + 1], near)
    return edges


def _levels(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    def level(part: np.ndarray) -> float:
        return float(np.clip(part, *np.quantile(part, [0.2, 0.8])).mean())

    return np.repeat([level(values[a:b]) for a, b in pairwise(edges)], np.diff(edges))


def _without_hum(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """In pieces of half a second, since the mains drift."""
    pieces = np.array_split(np.arange(len(values)), max(1, round(np.ptp(time) / 500)))
    left = values.copy()
    for piece in pieces:
        phases = 2 * np.pi * np.outer(time[piece], _MAINS_KHZ)
        waves = np.hstack([np.sin(phases), np.cos(phases)])
        left[piece] -= waves @ np.linalg.lstsq(waves, values[piece])[0]
    return left


def _is_noise(left: np.ndarray, steps: np.ndarray, trace: Trace, picoampere: float) -> bool:
    left = np.clip(left, *np.quantile(left, [0.01, 0.99]))
    if left.std() > max(_MOST_NOISE_PA * picoampere, 0.1 * np.ptp(steps)):
        return False
    left, block = _without_hum(left, trace.time), max(1, round(_AVERAGED_MS / typical_step(trace)))
    slow = np.add.reduceat(left, np.arange(0, len(left), block)) / block
    return bool(slow.std() <= max(0.5 * left.std(), 0.02 * np.ptp(steps), _DRIFT_PA * picoampere))


def recover(values: np.ndarray, trace: Trace, *, in_picoamperes: bool) -> Recovered:
    """Exact steps where steps and noise explain the signal. Any other current only loses the echoes."""
    cleaned = _without_echoes(values, trace)
    current = values if cleaned is None else cleaned
    # A simulator's or a generator's own steps have no noise to remove.
    exact = bool(np.count_nonzero(np.diff(current)) < 0.05 * len(current))
    if exact or np.ndim(trace.dt) or len(values) < 20:
        return Recovered(current, exact, cleaned is not None)
    steps = _levels(current, _edges(current, typical_step(trace)))
    stepped = _is_noise(current - steps, steps, trace, float(in_picoamperes))
    return Recovered(steps if stepped else current, stepped, cleaned is not None)


def recover_stimulus(values: np.ndarray, trace: Trace) -> Recovered:
    """For a signal in pA that may be a command or a monitor. A monitor is never exactly still or straight."""
    changes = np.flatnonzero(np.diff(values))
    if len(changes) <= _EDGES_A_SPIKE * len(find_spikes(trace).peaks) + _EDGES_A_SPIKE:
        return Recovered(values, True, False)
    longest_rest = np.diff(changes, prepend=0, append=len(values)).max()
    if longest_rest < _STILL_SAMPLES and noise_of(values) > 1e-4 * np.ptp(values):
        return recover(values, trace, in_picoamperes=True)
    cleaned = _without_echoes(values, trace)
    return Recovered(values if cleaned is None else cleaned, False, cleaned is not None)
