"""The samples of a voltage clamp that are fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mljax import limits
from mljax.errors import InputError
from mljax.recordings.clamp.commands import Bins, binned, clipped
from mljax.recordings.trace import Trace, label, with_checksum

_LEAST_COUNTED = 20


def as_fitted(trace: Trace, bins: Bins) -> Trace:
    return replace(
        with_checksum(trace),
        dt=np.diff(bins.time),
        start=float(bins.time[0]),
        voltage=bins.command,
        current=bins.current,
    )


def binned_sweeps(traces: Sequence[Trace], settling: float) -> tuple[list[Bins], list[str]]:
    """Also the notes on what was done to them."""
    sweeps = [binned(trace, settling) for trace in traces]
    if (
        sum(int((bins.counted_ms > 0).sum()) for bins in sweeps) < _LEAST_COUNTED
        or min(len(x.time) for x in sweeps) < 2
    ):
        raise InputError(
            f"{label(traces[0])}: too little is left to fit in voltage clamp. Give longer sweeps, whose "
            f"command changes, and which go on for more than {settling:g} ms after a jump."
        )
    if not any(np.ptp(trace.voltage) for trace in traces) and len({x.voltage[0] for x in traces}) == 1:
        raise InputError(
            f"{label(traces[0])}: the command never changes, so it shows nothing of the cell. "
            "Choose another --sweep or --window."
        )
    if not any(np.ptp(trace.recorded_current) for trace in traces):
        raise InputError(f"{label(traces[0])}: the current is constant. Check the --channel.")
    limits.require_within(sum(len(x.time) for x in sweeps), limits.SAMPLES, "samples", "Use a --window")
    notes = ["Averaged the clamp's samples: not at all just after a jump, and over up to 5 ms elsewhere."]
    notes += [f"Left out the {settling:g} ms after each jump of the command (--settling)."] * (settling > 0)
    if count := sum(int(clipped(trace).sum()) for trace in traces):
        notes.append(f"Left out {count:,} samples at which the current is clipped.")
    return sweeps, notes
