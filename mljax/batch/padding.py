"""Sweeps of any lengths, joined and padded into a few shapes so that compiles are shared."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mljax.model.series import UNKNOWN_GATE, Series
from mljax.numerics import recursions

# Shapes double from here; 500 ms at 10 kHz just fits the second.
BLOCK = 2560

# Work that skips padding takes still fewer shapes, before they double again.
_ROOMY_LENGTHS = (4 * BLOCK, 16 * BLOCK, 64 * BLOCK)

# One value for all gates or one each, as in `Series.u0`; None if unknown.
FirstGates = float | tuple[float, ...] | None


def working_dtype() -> np.dtype:
    """float32, unless the user has switched JAX to 64 bits."""
    return jax.dtypes.canonicalize_dtype(float)


def padded_length(samples: int) -> int:
    return BLOCK * 2 ** max(0, int(np.ceil(np.log2(samples / BLOCK))))


def roomy(series: Series) -> Series:
    """With more padding, which a CPU skips, so that all traces up to a second or so share one compile."""
    samples = series.dt.shape[-1]
    if recursions.parallel_in_time() or samples > _ROOMY_LENGTHS[-1]:
        return series
    extra = min(length for length in _ROOMY_LENGTHS if length >= samples) - samples
    widths = [(0, 0)] * (series.dt.ndim - 1) + [(0, extra)]
    columns: list[Any] = [np.pad(values, widths, "edge") for values in series[:3]]
    return Series._make([*columns, np.pad(series.linked, widths), series.u0])


def join_sweeps(
    sweeps: Sequence[tuple[np.ndarray, Any, Any]], u0: FirstGates, length: int | None = None
) -> Series:
    """Each sweep is (voltage, dt, current), the last two for each interval or as scalars."""

    def per_sample(values: Any, samples: int) -> np.ndarray:
        values = np.broadcast_to(values, samples - 1)
        return np.concatenate([values[:1], values])

    dtype = working_dtype()
    voltage = np.concatenate([sweep[0] for sweep in sweeps])
    dt, current = (np.concatenate([per_sample(sweep[k], len(sweep[0])) for sweep in sweeps]) for k in (1, 2))
    linked = np.concatenate([np.arange(len(sweep[0])) > 0 for sweep in sweeps])
    extra = (0, (length or padded_length(len(voltage))) - len(voltage))
    columns: list[Any] = [np.pad(values, extra, "edge").astype(dtype) for values in (voltage, dt, current)]
    columns += [np.pad(linked, extra), np.asarray(UNKNOWN_GATE if u0 is None else u0, dtype)]
    return Series(*columns)


def excerpt(series: Series, spike_samples: np.ndarray, blocks: int) -> Series:
    """At most `blocks` stretches with spikes, spread over a long series, for the costly search."""
    if len(series.voltage) <= blocks * BLOCK:
        return series
    anchors = spike_samples if len(spike_samples) else np.flatnonzero(series.linked)
    anchors = anchors[((np.arange(blocks) + 0.5) * len(anchors) / blocks).astype(int)]
    firsts = np.clip(anchors - BLOCK // 2, 0, len(series.voltage) - BLOCK)
    index = (firsts[:, None] + np.arange(BLOCK)).ravel()
    linked = series.linked[index] & (np.arange(len(index)) % BLOCK > 0)
    unknown: Any = np.full_like(series.u0, UNKNOWN_GATE)
    return Series(series.voltage[index], series.dt[index], series.current[index], linked, unknown)


def side_by_side(sweeps: Sequence[tuple[np.ndarray, Any, Any]], u0: FirstGates) -> Series:
    """As `join_sweeps`, but with a row for each sweep."""
    length = padded_length(max(len(sweep[0]) for sweep in sweeps))
    return jax.tree.map(lambda *rows: np.stack(rows), *(join_sweeps([one], u0, length) for one in sweeps))
