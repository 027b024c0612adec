"""Sweeps of any lengths, joined and padded into a few shapes so that compiles are shared."""

from collections.abc import Sequence

import jax
import numpy as np

from mljax.model.series import UNKNOWN_GATE, FirstGates, Series
from mljax.numerics import strategy
from mljax.recordings.trace import Trace

# Shapes double from here; 500 ms at 10 kHz just fits the second.
BLOCK = 2560

# Work that skips padding takes still fewer shapes, before they double again.
_ROOMY_LENGTHS = (4 * BLOCK, 16 * BLOCK, 64 * BLOCK)


def working_dtype() -> np.dtype:
    """float32, unless the user has switched JAX to 64 bits."""
    return jax.dtypes.canonicalize_dtype(float)


def padded_length(samples: int) -> int:
    return BLOCK * 2 ** max(0, int(np.ceil(np.log2(samples / BLOCK))))


def roomy(series: Series) -> Series:
    """With more padding, which a CPU skips, so that all traces up to a second or so share one compile."""
    samples = series.dt.shape[-1]
    if strategy.accelerated() or samples > _ROOMY_LENGTHS[-1]:
        return series
    extra = min(length for length in _ROOMY_LENGTHS if length >= samples) - samples
    widths = [(0, 0)] * (series.dt.ndim - 1) + [(0, extra)]
    columns = [np.pad(values, widths, "edge") for values in series[:3]]
    return Series._make([*columns, np.pad(series.linked, widths), series.u0, None])


def join_sweeps(traces: Sequence[Trace], u0: FirstGates, length: int | None = None) -> Series:
    """End to end, and padded to `length` samples, or else to the next of the usual lengths."""

    def before_each_sample(values: float | np.ndarray, trace: Trace) -> np.ndarray:
        values = np.broadcast_to(values, len(trace.voltage) - 1)
        return np.concatenate([values[:1], values])

    voltage = np.concatenate([trace.voltage for trace in traces])
    dt = np.concatenate([before_each_sample(trace.dt, trace) for trace in traces])
    current = np.concatenate(
        [before_each_sample(0 if t.current is None else t.current[:-1], t) for t in traces]
    )
    linked = np.concatenate([np.arange(len(trace.voltage)) > 0 for trace in traces])
    extra, dtype = (0, (length or padded_length(len(voltage))) - len(voltage)), working_dtype()
    columns = [np.pad(values, extra, "edge").astype(dtype) for values in (voltage, dt, current)]
    return Series._make(
        [*columns, np.pad(linked, extra), np.asarray(UNKNOWN_GATE if u0 is None else u0, dtype), None]
    )


def excerpt(series: Series, spike_samples: np.ndarray, blocks: int) -> Series:
    """At most `blocks` stretches with spikes, spread over a long series, for the costly search."""
    if len(series.voltage) <= blocks * BLOCK:
        return series
    anchors = spike_samples if len(spike_samples) else np.flatnonzero(series.linked)
    anchors = anchors[((np.arange(blocks) + 0.5) * len(anchors) / blocks).astype(int)]
    firsts = np.clip(anchors - BLOCK // 2, 0, len(series.voltage) - BLOCK)
    index = (firsts[:, None] + np.arange(BLOCK)).ravel()
    linked = series.linked[index] & (np.arange(len(index)) % BLOCK > 0)
    return Series._make(
        [*(values[index] for values in series[:3]), linked, np.full_like(series.u0, UNKNOWN_GATE), None]
    )


def side_by_side(traces: Sequence[Trace], u0: FirstGates) -> Series:
    """As `join_sweeps`, but with a row for each sweep."""
    length = padded_length(max(len(trace.voltage) for trace in traces))
    return jax.tree.map(lambda *rows: np.stack(rows), *(join_sweeps([one], u0, length) for one in traces))
