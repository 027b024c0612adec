"""Four features of a simulation's firing, and their distance from a recording's, sweep by sweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.model import simulation
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.arrays import namespace

PATHS = 48

_MEDIAN_BISECTIONS = 14
_MEDIAN_RANGE_MV = 100.0


class Firing(NamedTuple):
    spikes: Array
    peak: Array  # mV: the mean over spikes, or the highest voltage if there is none
    width: Array  # ms above the threshold, per spike
    median: Array  # mV, over time


class Detector(NamedTuple):
    """A spike starts above `threshold` and is over below `reset`, so a noisy flank counts once."""

    threshold: Array
    reset: Array


class Target(NamedTuple):
    """A recording's sweeps, side by side on the first axis, and how each of them fires."""

    sweeps: Series
    detector: Detector
    firing: Firing


class Check(NamedTuple):
    """How a model fires: the median over simulated paths, for each sweep and for all of them together."""

    sweeps: Firing
    whole: Firing
    mismatch: Array  # see `cautious_mismatch`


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
        """Of one sweep, or of all those on the first axis together."""
        spikes = self.spikes.sum()
        tops = (self.finished_tops + jnp.where(self.inside, self.top, 0)).sum()
        peak = jnp.where(spikes > 0, tops / jnp.maximum(spikes, 1), self.highest.max())
        return Firing(spikes, peak, self.time_above.sum() / jnp.maximum(spikes, 1), median)


def _empty_tally(first: Array) -> _Tally:
    zero = jnp.zeros_like(first)
    return _Tally(jnp.array(False), zero, zero, zero, zero, first)


def median_voltage(voltage: Array, dt: Array, detector: Detector) -> Array:
    """By bisection, to 0.01 mV: far cheaper than sorting every simulated path."""

    def halve(i: Array, guess: Array) -> Array:
        too_high = 2 * jnp.where(voltage < guess, dt, 0).sum() > dt.sum()
        stride = _MEDIAN_RANGE_MV / 2 ** (i + 1).astype(guess.dtype)
        return jnp.where(too_high, guess - stride, guess + stride)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_MEDIAN_BISECTIONS), halve, detector.reset)


def simulated_firing(
    cell: Cell, tail: Array | None, target: Target, key: Array, substeps: int
) -> tuple[Firing, Firing]:
    """Of one path for each sweep, and of them together. Peaks and widths use every substep."""
    detector = target.detector

    def watch(tally: _Tally, voltage: Array, dt: Array) -> _Tally:
        return tally.add(voltage, dt, detector)

    def run(inputs: tuple[Series, Array]) -> tuple[_Tally, Array]:
        sweep, key = inputs
        empty = _empty_tally(sweep.voltage[0])
        tally, (voltage, *_) = simulation.observe(cell, sweep, key, substeps, watch, empty, tail=tail)
        return tally, voltage

    # One after another: a CPU vectorises over the innermost axis, which should be the paths'.
    tallies, voltage = lax.map(run, (target.sweeps, jax.random.split(key, len(target.sweeps.dt))))
    # Each sample stands for half of the time to either neighbour.
    dt = jnp.where(target.sweeps.linked, target.sweeps.dt, 0)
    dt += jnp.roll(dt, -1, axis=1)
    each = jax.vmap(_Tally.features)(tallies, jax.vmap(median_voltage, (0, 0, None))(voltage, dt, detector))
    return each, tallies.features(median_voltage(voltage, dt, detector))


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
    """`mismatch` for each of `paths`: (paths, features, sweeps)."""
    return jnp.stack(jax.vmap(mismatch, (0, None))(paths, recorded), axis=1)


def cautious_mismatch(paths: Firing, recorded: Firing) -> Array:
    """The worst mismatch of any sweep, at quantiles on both sides of the paths' median.

    A model that matches only half of the time would pass or fail a check by chance.
    """
    found = distances(paths, recorded)
    return jnp.abs(jnp.quantile(found, jnp.array([0.3, 0.7], found.dtype), axis=0)).max()


@jax.jit(static_argnames="substeps")
def check_firing(cell: Cell, tail: Array | None, target: Target, key: Array, substeps: int) -> Check:
    keys = jax.random.split(key, PATHS)
    each, whole = jax.vmap(lambda key: simulated_firing(cell, tail, target, key, substeps))(keys)
    worst = cautious_mismatch(each, target.firing)
    each, whole = jax.tree.map(lambda values: jnp.median(values, axis=0), (each, whole))
    return Check(each, whole, worst)
