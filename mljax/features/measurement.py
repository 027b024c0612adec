"""The one measurement of firing: four features of each sweep, for a recording and for any simulation."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.batch.mapping import stack
from mljax.batch.padding import working_dtype
from mljax.numerics.arrays import namespace
from mljax.recordings import averages, spikes
from mljax.recordings.trace import Trace

MEDIAN_BISECTIONS = 14
_MEDIAN_RANGE_MV = 100.0

# An artefact crosses the threshold too, but not for this long.
_BRIEF_MS = 0.5


class Firing(NamedTuple):
    spikes: Array
    peak: Array  # mV: the mean over spikes, or the highest voltage if there is none
    width: Array  # ms above the threshold, per spike
    median: Array  # mV, over time


class Detector(NamedTuple):
    """A spike starts above `threshold` and is over below `reset`, so a noisy flank counts once."""

    threshold: Array
    reset: Array


class SpikeSums(NamedTuple):
    """Over a path so far."""

    spikes: Array
    peaks: Array  # a spike in progress counts by its highest voltage yet
    time_above: Array
    highest: Array

    def firing(self, median: Array) -> Firing:
        """Of one sweep, or of all those on the first axis together."""
        xp, count = namespace(self), self.spikes.sum()
        peak = xp.where(count > 0, self.peaks.sum() / xp.maximum(count, 1), self.highest.max())
        return Firing(count, peak, self.time_above.sum() / xp.maximum(count, 1), median)


class SpikeCounter(NamedTuple):
    """Builds the sums along a simulation, a step at a time."""

    sums: SpikeSums
    voltage: Array
    inside: Array
    top: Array  # of the spike in progress

    @classmethod
    def at(cls, voltage: Array) -> "SpikeCounter":
        zero = jnp.zeros_like(voltage)
        return cls(SpikeSums(zero, zero, zero, voltage), voltage, zero > 0, zero)

    def after(self, voltage: Array, dt: Array, detector: Detector) -> "SpikeCounter":
        inside = (voltage > detector.threshold) | (self.inside & (voltage > detector.reset))
        top = jnp.where(inside, jnp.where(self.inside, jnp.maximum(self.top, voltage), voltage), 0)
        high, low = jnp.maximum(self.voltage, voltage), jnp.minimum(self.voltage, voltage)
        sums = SpikeSums(
            self.sums.spikes + (inside & ~self.inside).astype(dt.dtype),
            self.sums.peaks + jnp.where(inside, top - self.top, 0),
            self.sums.time_above + dt * jnp.clip((high - detector.threshold) / (high - low + 1e-6), 0, 1),
            jnp.maximum(self.sums.highest, voltage),
        )
        return SpikeCounter(sums, voltage, inside, top)


class RecordedFiring(NamedTuple):
    detector: Detector
    sweeps: Firing
    whole: Firing


def _recorded_sums(trace: Trace, threshold: float, reset: float) -> SpikeSums:
    voltage, dt, found = trace.voltage, averages.durations(trace), spikes.find_spikes(trace).peaks
    count, peaks, time_above = 0, 0.0, 0.0
    for start, stop in zip(*spikes.excursions(voltage, threshold, reset), strict=True):
        above = dt[start:stop][voltage[start:stop] > threshold].sum()
        if above >= _BRIEF_MS or np.searchsorted(found, start) < np.searchsorted(found, stop):
            count, peaks, time_above = count + 1, peaks + voltage[start:stop].max(), time_above + above
    return SpikeSums(*np.array([count, peaks, time_above, voltage.max()]))


def of_recording(traces: Sequence[Trace]) -> RecordedFiring:
    """Give it the sweeps before any thinning, which can clip a peak."""
    levels, dtype = spikes.firing_levels(traces), working_dtype()
    sums = [_recorded_sums(trace, *levels) for trace in traces]
    medians = np.array([averages.median_voltage(some) for some in (*([one] for one in traces), traces)])
    *each, whole = np.array(list(map(SpikeSums.firing, [*sums, stack(sums)], medians)), dtype)
    return RecordedFiring(Detector(*np.array(levels, dtype)), Firing(*np.transpose(each)), Firing(*whole))


def median_voltage(voltage: Array, dt: Array, detector: Detector) -> Array:
    """By bisection, to 0.01 mV: far cheaper than sorting every simulated path."""

    def halve(i: Array, guess: Array) -> Array:
        too_high = 2 * jnp.where(voltage < guess, dt, 0).sum() > dt.sum()
        stride = _MEDIAN_RANGE_MV / 2 ** (i + 1).astype(guess.dtype)
        return jnp.where(too_high, guess - stride, guess + stride)

    return lax.fori_loop(jnp.int32(0), jnp.int32(MEDIAN_BISECTIONS), halve, detector.reset)


def of_paths(sums: SpikeSums, voltage: Array, dt: Array, detector: Detector) -> "Seen":
    """Of each sweep on the first axis, and of them together. `dt` is the time that a voltage stands for."""
    each = jax.vmap(SpikeSums.firing)(sums, jax.vmap(median_voltage, (0, 0, None))(voltage, dt, detector))
    return Seen(each, sums.firing(median_voltage(voltage, dt, detector)))


def mismatch(simulated: Firing, recorded: Firing) -> Firing:
    """Each feature's difference in units of its tolerance: within 1 is a match.

    The tolerances are 25% of the count (at least one spike), 15 mV of peak, a factor of 2 in width
    and 5 mV of median. A sweep without spikes sets no peak or width.
    """
    xp = namespace(simulated, recorded)
    widths = xp.maximum(simulated.width, 1e-3) / xp.maximum(recorded.width, 1e-3)
    return Firing(
        (simulated.spikes - recorded.spikes) / xp.maximum(1, recorded.spikes / 4),
        xp.where(recorded.spikes > 0, (simulated.peak - recorded.peak) / 15, 0),
        xp.where(recorded.spikes > 0, xp.log2(widths), 0),
        (simulated.median - recorded.median) / 5,
    )


def distances(paths: Firing, recorded: Firing) -> Array:
    """`mismatch` for each of `paths`: (..., paths, features, sweeps)."""
    found = mismatch(paths, Firing(*(x[..., None, :] for x in recorded)))
    return namespace(paths).stack(found, axis=-2)


def cautious_mismatch(paths: Firing, recorded: Firing) -> np.ndarray:
    """The worst mismatch of any sweep, at quantiles on both sides of the paths' median.

    A model that matches only half of the time would pass or fail a check by chance.
    """
    return np.abs(np.quantile(distances(paths, recorded), [0.3, 0.7], axis=1)).max((0, 2, 3))


class Seen(NamedTuple):
    """Of simulated paths."""

    sweeps: Firing
    whole: Firing
    gamma: Array | None = None  # their noise, where it follows from the recording


class Check(NamedTuple):
    """How each model of a batch fires."""

    median: Seen  # over its paths
    mismatch: np.ndarray  # see `cautious_mismatch`

    @classmethod
    def of(cls, seen: Seen, recorded: Firing) -> "Check":
        """The second axis of `seen` runs over the paths."""
        return cls(
            jax.tree.map(lambda x: np.median(x, axis=1), seen), cautious_mismatch(seen.sweeps, recorded)
        )
