"""What the match compares of a spike train. Times are sorted, and filled up with infinity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FIRST_SPIKES = 4
_SHORTEST_MS = 2.0
_MISSING_SPIKE_MS = 50.0  # after the step, is when a spike that never came is taken to come


def count_before(times: Array, at: Array) -> Array:
    return jnp.searchsorted(times, at, side="right")


def phase(times: Array, at: Array, start: Array) -> Array:
    """The spikes so far, with the share of the interval under way. Unlike a count, it changes smoothly.

    The first interval begins at `start`. The one after the last spike is as long as the one before.
    """
    count = count_before(times, at)
    padded = jnp.concatenate([start[None], start[None], times, jnp.full_like(start, jnp.inf)[None]])
    earlier, latest, coming = padded[count], padded[count + 1], padded[count + 2]
    latest = jnp.minimum(latest, at)
    gap = jnp.where(
        jnp.isfinite(coming), coming - latest, jnp.where(count > 0, jnp.abs(latest - earlier), jnp.inf)
    )
    return count.astype(at.dtype) + jnp.minimum((at - latest) / jnp.maximum(gap, 1), 1)


def soft_count(times: Array, at: Array, width: float) -> Array:
    """The spikes so far, where each takes `width` ms to be counted."""
    count = count_before(times, at - width / 2)
    coming = times.at[count].get(mode="fill", fill_value=jnp.inf)
    return count.astype(at.dtype) + jnp.clip((at - coming) / width + 0.5, 0, 1)


class Rhythm(NamedTuple):
    """Of the spikes during a step."""

    spikes: Array
    fractional: Array  # a smooth stand-in for their number
    first_intervals: Array  # the logarithms of the latency and of those that follow it
    roughness: Array  # the log intervals' mean change that is no steady adaptation. Doublets make it large
    final_silence: Array  # as a share of the step


def rhythm(times: Array, start: Array, stop: Array) -> Rhythm:
    before, until = count_before(times, start), count_before(times, stop)
    count, places = until - before, jnp.arange(len(times), dtype=before.dtype)
    first = jnp.where(
        places[:_FIRST_SPIKES] < count, times[before + places[:_FIRST_SPIKES]], stop + _MISSING_SPIKE_MS
    )
    intervals = jnp.maximum(jnp.diff(times), 0.1)
    changes = jnp.where(
        (places[:-2] >= before) & (places[2:] < until), jnp.log(intervals[1:] / intervals[:-1]), 0
    )
    so_far = phase(jnp.where(places < until, times, jnp.inf), stop, start) - before.astype(stop.dtype)
    return Rhythm(
        spikes=count.astype(stop.dtype),
        fractional=jnp.where(count > 0, so_far - 0.5, 0),
        first_intervals=jnp.log(
            jnp.maximum(jnp.diff(first, prepend=start[None] - _SHORTEST_MS), _SHORTEST_MS)
        ),
        roughness=(jnp.abs(changes).sum() - jnp.abs(changes.sum()))
        / jnp.maximum(count - 2, 1).astype(stop.dtype),
        final_silence=(stop - jnp.where(count > 0, times[until - 1], start)) / jnp.maximum(stop - start, 1),
    )
