"""Four features of a simulation's firing, and their distance from a recording's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.model import simulation
from mljax.model.parameters import Model
from mljax.model.series import Series

PATHS = 48

_MEDIAN_BISECTIONS = 14
_MEDIAN_RANGE_MV = 100.0


class Firing(NamedTuple):
    spikes: Array
    peak: Array  # mV: the mean over spikes, or the highest voltage if there is none
    width: Array  # ms above the threshold, per spike
    median: Array  # mV


class Detector(NamedTuple):
    """A spike starts above `threshold` and is over below `reset`, so a noisy flank counts once."""

    threshold: Array
    reset: Array


class Target(NamedTuple):
    detector: Detector
    firing: Firing


class _Tally(NamedTuple):
    inside: Array
    spikes: Array
    top: Array  # of the spike in progress
    finished_tops: Array
    time_above: Array
    highest: Array

    def add(self, voltage: Array, dt: Array, detector: Detector) -> "_Tally":
        above = voltage > detector.threshold
        ends = self.inside & (voltage < detector.reset)
        return _Tally(
            inside=above | (self.inside & ~ends),
            spikes=self.spikes + (above & ~self.inside).astype(dt.dtype),
            top=jnp.where(self.inside, jnp.maximum(self.top, voltage), voltage),
            finished_tops=self.finished_tops + jnp.where(ends, self.top, 0),
            time_above=self.time_above + jnp.where(above, dt, 0),
            highest=jnp.maximum(self.highest, voltage),
        )

    def features(self, median: Array) -> Firing:
        spikes = jnp.maximum(self.spikes, 1)
        peak = (self.finished_tops + jnp.where(self.inside, self.top, 0)) / spikes
        return Firing(
            self.spikes, jnp.where(self.spikes > 0, peak, self.highest), self.time_above / spikes, median
        )


def _empty_tally(first: Array) -> _Tally:
    zero = jnp.zeros_like(first)
    return _Tally(jnp.array(False), zero, zero, zero, zero, first)


def _median(voltage: Array, counted: Array, detector: Detector) -> Array:
    """By bisection, to 0.01 mV: far cheaper than sorting every simulated path."""

    def halve(i: Array, guess: Array) -> Array:
        too_high = 2 * (counted & (voltage < guess)).sum() > counted.sum()
        return guess + jnp.where(too_high, -1, 1).astype(guess.dtype) * _MEDIAN_RANGE_MV / 2 ** (
            i + 1
        ).astype(guess.dtype)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_MEDIAN_BISECTIONS), halve, detector.reset)


def simulated_firing(model: Model, series: Series, detector: Detector, key: Array, substeps: int) -> Firing:
    """Of one path simulated under the conditions of `series`. Peaks and widths use every substep."""

    def watch(tally: _Tally, voltage: Array, dt: Array) -> _Tally:
        return tally.add(voltage, dt, detector)

    tally, (voltage, _) = simulation.observe(
        model, series, key, substeps, watch, _empty_tally(series.voltage[0])
    )
    return tally.features(_median(voltage, series.linked, detector))


def mismatch(simulated: Firing, recorded: Firing) -> Firing:
    """Each feature's difference in units of its tolerance: within 1 is a match.

    The tolerances are 25% of the count (at least one spike), 15 mV of peak, a factor of 2 in width
    and 5 mV of median.
    """
    return Firing(
        (simulated.spikes - recorded.spikes) / jnp.maximum(1, recorded.spikes / 4),
        (simulated.peak - recorded.peak) / 15,
        jnp.log2(jnp.maximum(simulated.width, 1e-3) / jnp.maximum(recorded.width, 1e-3)),
        (simulated.median - recorded.median) / 5,
    )


@jax.jit(static_argnames="substeps")
def firing_of_paths(model: Model, series: Series, detector: Detector, key: Array, substeps: int) -> Firing:
    """Each feature has shape (PATHS,)."""
    return jax.vmap(lambda key: simulated_firing(model, series, detector, key, substeps))(
        jax.random.split(key, PATHS)
    )


def typical(paths: Firing) -> Firing:
    return jax.tree.map(jnp.median, paths)


def cautious_mismatch(paths: Firing, recorded: Firing) -> Array:
    """The worst mismatch at quantiles on both sides of the median, over the first axis.

    A model that matches only half of the time would pass or fail a check by chance.
    """
    distances = jnp.stack(mismatch(paths, recorded))
    return jnp.abs(jnp.quantile(distances, jnp.array([0.3, 0.7], distances.dtype), axis=1)).max((0, 1))
