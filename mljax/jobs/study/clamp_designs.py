"""A study in voltage clamp: the command that each replicate gets, and the noise on its current."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from mljax import checks, limits
from mljax.batch.clamp_series import join_clamped
from mljax.errors import OptionError
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.linear_recursions import affine
from mljax.objectives.current_term import ClampFilter
from mljax.recordings.clamp.commands import binned
from mljax.recordings.trace import Trace
from mljax.simulation.clamp_sampling import commanded

Command = ArrayLike | Trace | Sequence[Trace]


class Commanded(NamedTuple):
    """The sweeps in the bins that a fit of a recording would have, and the samples within those."""

    series: Series
    row: Array  # of each sample's bin
    memory: Array  # the correlation of each sample's noise with that of the one before
    noise: Array  # its sd in pA


def sweeps_of(command: Command, dt: float) -> list[Trace]:
    is_list = isinstance(command, list | tuple) and not all(map(np.isscalar, command))
    rows = list(cast(list[Trace], command)) if is_list or getattr(command, "ndim", 1) == 2 else [command]
    sweeps = [commanded(cast(Trace, row), None if isinstance(row, Trace) else dt) for row in rows]
    limits.require_within(
        sum(len(x.voltage) for x in sweeps), limits.SAMPLES, "samples", "Shorten the command"
    )
    if not np.ptp(np.concatenate([x.voltage for x in sweeps])):
        raise OptionError("The command never changes, so it shows nothing of the cell. Give steps or a wave.")
    return sweeps


def make_commanded(sweeps: Sequence[Trace], noise: float, lasting: float, settling: float) -> Commanded:
    """The noise is an Ornstein-Uhlenbeck process whose time constant is `lasting`, or white."""
    if checks.finite(lasting, "noise_ms") < 0:
        raise OptionError(f"noise_ms is a time constant, or 0 for white noise; not {lasting:g}.")
    each = [binned(trace, settling) for trace in sweeps]
    series, rows = join_clamped(each, padded=False)
    row = [
        own.start + np.searchsorted(bins.starts, np.arange(len(trace.voltage)), "right") - 1
        for trace, bins, own in zip(sweeps, each, rows, strict=True)
    ]
    gaps = np.concatenate([np.diff(trace.time, prepend=-np.inf) for trace in sweeps])
    memory, dtype = np.exp(-gaps / lasting) if lasting else np.zeros(len(gaps)), series.dt.dtype
    sd = np.asarray(checks.positive(noise, "noise_pA"), dtype)
    return Commanded._make([series, np.concatenate(row).astype(np.int32), memory.astype(dtype), sd])


def recorded_under(truth: Cell, plan: Commanded, key: Array, *, subtracted: bool) -> Series:
    series, memory = plan.series, plan.memory
    noise = affine(memory, jnp.sqrt(1 - memory**2) * jax.random.normal(key, memory.shape, memory.dtype))
    total, count = (jax.ops.segment_sum(x, plan.row, len(series.dt)) for x in (noise, jnp.ones_like(noise)))
    current = ClampFilter(subtracted=subtracted).run(truth, series).mean
    return series._replace(current=current + plan.noise * total / jnp.maximum(count, 1))
