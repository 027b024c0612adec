"""The electrode in current clamp, as the edges of current steps show it, without any model of the cell."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, typical_step

RINGING_MS = 0.4  # after an edge, until the pipette and the amplifier have settled
_FITTED_MS = 2.0  # on either side of that
_FEWEST_SAMPLES = 4
_SPIKE_MARGIN_MS = 10.0

# An electrode moves the voltage so many times as fast as the charging that follows, and beyond the noise.
_FASTER, _CLEAR = 3.0, 5.0


class _Edge(NamedTuple):
    last: int  # the last sample that the earlier current has made
    settled: int  # the first after the ringing
    size: float  # of the change of current
    jump: float  # in mV: of the voltage, traced back to the edge from both sides
    is_abrupt: bool


def _edge(trace: Trace, last: int, size: float, reach: int, ringing: int) -> _Edge:
    voltage, settled = trace.voltage, last + ringing
    before = np.polyfit(np.arange(-reach, 1), voltage[last - reach : last + 1], 2)
    after = np.polyfit(np.arange(ringing, ringing + reach), voltage[settled : settled + reach], 2)
    early, late = (np.diff(x) - before[1] for x in (voltage[last : settled + 1], voltage[settled:][:reach]))
    noise = np.diff(voltage[last - reach : last + 1]).std()
    is_abrupt = np.abs(early).max() > _FASTER * abs(late[: max(reach // 4, 2)].mean()) + _CLEAR * noise
    return _Edge(last, settled, size, float(after[-1] - before[-1]), bool(is_abrupt))


def _edges(trace: Trace) -> list[_Edge]:
    """Those with a steady current and no spike around them."""
    if trace.current is None or np.ndim(trace.dt):
        return []
    dt, change = typical_step(trace), np.diff(trace.current, prepend=trace.current[:1])
    reach, ringing = max(round(_FITTED_MS / dt), _FEWEST_SAMPLES), max(round(RINGING_MS / dt), 1)
    spikes, found = dt * find_spikes(trace).peaks, []
    for last in np.flatnonzero(np.abs(change) > np.ptp(trace.current) / 10).tolist():
        around = change[max(last - reach, 0) : last + ringing + reach]
        is_alone = len(around) == 2 * reach + ringing and np.abs(around).sum() < 1.2 * abs(change[last])
        if is_alone and not (np.abs(spikes - dt * last) < _SPIKE_MARGIN_MS).any():
            found.append(_edge(trace, last, float(change[last]), reach, ringing))
    return found


def measure_electrode(traces: Sequence[Trace]) -> float | None:
    """In mV for a unit of current. None unless most of the current's edges show one."""
    if not (edges := [edge for trace in traces for edge in _edges(trace)]):
        return None
    _, _, sizes, jumps, is_abrupt = np.transpose(edges)
    return float(sizes @ jumps / (sizes @ sizes)) if np.average(is_abrupt, weights=sizes**2) > 0.5 else None


def at_the_membrane(trace: Trace, electrode: float) -> Trace:
    """Less the electrode's part, and with a straight line in place of the ringing after each edge."""
    if trace.current is None:
        return trace
    voltage = trace.voltage - electrode * np.append(trace.current[:1], trace.current[:-1])
    for last, settled, *_ in _edges(trace):
        voltage[last : settled + 1] = np.linspace(voltage[last], voltage[settled], settled + 1 - last)
    return replace(trace, voltage=voltage)
