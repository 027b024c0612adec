"""When a current step began and ended, from the voltage alone.

Between spikes, the voltage rises at a rate that depends on the voltage itself, on the recent spikes and on
the injected current. A regression on the first two leaves the current, even in a cell that never stops
firing. The step that explains most of it places each edge within a bin, and the voltage's bend there places
it finely. Where the rest drifts from sweep to sweep, each sweep's voltage is counted from its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError
from mljax.recordings import response
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, typical_step

_SHORTEST_BIN_MS = 1.0
_MOST_BINS = 1000
_FIRST_SAMPLES = 50  # that give the rest of a sweep
_FEWEST_BINS = 3  # a shorter step is more likely the electrode's jump at the edge of a long one
_AFTER_SPIKE_MS = (2.0, 6.0, 20.0, 60.0, 200.0)  # time constants of what a spike leaves behind

# The step must explain this share of what the voltage and the spikes leave unexplained.
_CLEAR_SHARE = 0.1

# Another stretch of the sweep that explains this much, relative to the first, is a second step.
_SECOND_STEP = 0.25

# A bend is measured between straight lines of each of these lengths.
_SPANS_MS = (1.0, 2.0, 4.0)
_FINEST_MS = 0.1
_MOST_POINTS = 200_000
_CLEAR_BEND = 8.0  # standard errors

# No recording is taken to be quieter than this, in mV.
_LEAST_NOISE = 0.01

_UNCLEAR = "the voltage does not show clearly when steps of these levels begin and end"


class _Stretch(NamedTuple):
    first: int
    stop: int
    share: float
    unexplained: float  # the sum of squares that is left


def _regression_rows(trace: Trace, width: float, bins: int, drift: float) -> np.ndarray:
    """For each bin of `width` ms: the voltage's rise, then 1 and the other regressors. Zeros near a spike."""
    from scipy.signal import lfilter

    edges, known = width * np.arange(bins + 1), np.isfinite(trace.voltage)
    voltage = np.interp(trace.time, trace.time[known], trace.voltage[known])
    voltage = response.binned(voltage, trace.time, width)[: bins + 1] - drift
    spikes = np.histogram(trace.time[find_spikes(trace).peaks], edges)[0]
    level = ((voltage[:-1] + voltage[1:]) / 2 + 60) / 20  # of order 1
    after = [lfilter([1], [1, -np.exp(-width / tau)], spikes) for tau in _AFTER_SPIKE_MS]
    columns = [np.diff(voltage), *(level**power for power in range(4)), *after, *(level * x for x in after)]
    return np.transpose(columns) * ~response.near_spikes(trace, edges[1:], width)[:, None]


def _best_stretch(rows: np.ndarray, levels: np.ndarray, taken: _Stretch | None = None) -> _Stretch:
    """`rows` is (sweeps, bins, columns). Running sums give the regression for every stretch at once."""
    sweeps, bins, _ = rows.shape
    steps, allowed = levels[:, None] * rows[..., 1], np.triu(np.ones((bins + 1, bins + 1)), 1)
    if taken:
        on = (np.arange(bins) >= taken.first) & (np.arange(bins) < taken.stop)
        rows = np.dstack([rows, steps * on])
        allowed[: taken.stop, taken.first + 1 :] = 0
    rise, regressors = rows[..., 0].ravel(), rows[..., 1:].reshape(sweeps * bins, -1)
    basis, sizes, _ = np.linalg.svd(regressors, full_matrices=False)
    basis = basis[:, sizes > 1e-8 * sizes[0]]
    rest = rise - basis @ (basis.T @ rise)

    def running(values: np.ndarray) -> np.ndarray:
        sums = np.einsum("sb,sbc->bc", steps, values.reshape(sweeps, bins, -1)).cumsum(0)
        return np.pad(sums, ((1, 0), (0, 0)))

    explained, length, known = running(rest), running(steps), running(basis)
    overlap = known @ known.T
    own = length.T - length - (np.diag(overlap) + np.diag(overlap)[:, None] - 2 * overlap)
    shares = (
        allowed * np.maximum(explained.T - explained, 0) ** 2 / np.maximum(own, 1e-6 * length[-1] + 1e-300)
    )
    first, stop = np.unravel_index(shares.argmax(), shares.shape)
    whole = max(float(rest @ rest), 1e-300)
    return _Stretch(int(first), int(stop), float(shares.max()) / whole, whole - float(shares.max()))


def _drifts(traces: Sequence[Trace]) -> np.ndarray:
    """How far each sweep begins above the usual one."""
    firsts = np.array([trace.voltage[np.isfinite(trace.voltage)][:_FIRST_SAMPLES].mean() for trace in traces])
    return firsts - np.median(firsts)


def _bends(traces: Sequence[Trace], levels: np.ndarray, time: np.ndarray, span: float) -> np.ndarray:
    """At each of `time`, in standard errors: how far the sweeps turn in the direction of their levels."""
    from scipy.ndimage import minimum_filter1d
    from scipy.signal import fftconvolve

    half = max(2, round(span / time[1]))
    kink = np.abs(np.arange(-half, half + 1.0))
    kink -= kink.mean()
    total, variance = np.zeros(len(time)), np.full(len(time), 1e-300)
    for trace, level in zip(traces, levels, strict=True):
        voltage = np.interp(time, trace.time, trace.voltage)
        calm = np.isfinite(voltage) & ~response.near_spikes(trace, time)
        if (usable := minimum_filter1d(calm, len(kink), mode="constant")).any():
            bend = fftconvolve(np.where(calm, voltage, 0), kink, "same")
            noise = max(1.4826 * np.median(np.abs(bend[usable])), _LEAST_NOISE * np.linalg.norm(kink))
            total += usable * bend * level / noise**2
            variance += usable * (level / noise) ** 2
    return total / np.sqrt(variance)


def _bend_near(edge: float, reach: float, time: np.ndarray, bends: np.ndarray) -> float | None:
    """Its time, by the shortest span that shows it clearly."""
    near = np.abs(time - edge) <= reach
    return next((time[near][row.argmax()] for row in bends[:, near] if row.max() >= _CLEAR_BEND), None)


def find_step(traces: Sequence[Trace], levels: np.ndarray) -> tuple[float, float]:
    """In ms, for sweeps that share their timing. Raises an `InputError` if the voltage leaves doubt."""
    end, dt = min(trace.time[-1] for trace in traces), min(map(typical_step, traces))
    width = max(_SHORTEST_BIN_MS, dt, end / _MOST_BINS)
    if (bins := int(end / width) - 1) < 10:
        raise InputError("the sweeps are too short to show when the step begins and ends")
    # In a cell that fires by itself, the first voltage is no rest. So the better regression decides.
    both = (
        np.array([_regression_rows(trace, width, bins, x) for trace, x in zip(traces, drifts, strict=True)])
        for drifts in (np.zeros(len(traces)), _drifts(traces))
    )
    step, rows = min(((_best_stretch(one, levels), one) for one in both), key=lambda x: x[0].unexplained)
    opposite = _best_stretch(rows, -levels).share
    if step.share < max(_CLEAR_SHARE, 0.8 * opposite) or step.stop - step.first < _FEWEST_BINS:
        raise InputError(_UNCLEAR)
    second = _best_stretch(rows, levels, step)
    if second.share * (1 - step.share) > _SECOND_STEP * step.share:
        raise InputError("the voltage shows more than one step in a sweep")
    time = np.arange(0, end, max(dt, _FINEST_MS, end / _MOST_POINTS))
    bends = np.array([_bends(traces, levels, time, span) for span in _SPANS_MS])
    edges = [width * (edge + 0.5) for edge in step[:2]]
    sharp = [
        _bend_near(edge, 2 * width, time, sign * bends) for edge, sign in zip(edges, (1, -1), strict=True)
    ]
    # In a lone sweep, a spike or a synaptic event can hide an edge or pass for one.
    if np.count_nonzero(levels) == 1 and None in sharp:
        raise InputError(_UNCLEAR)
    start, stop = (float(f"{bend or edge:.10g}") for bend, edge in zip(sharp, edges, strict=True))
    return start, stop
