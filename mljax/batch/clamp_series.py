"""Sweeps in voltage clamp, end to end as one padded series."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mljax.batch.padding import padded_length, working_dtype
from mljax.model.series import UNKNOWN_GATE, ClampColumns, Series
from mljax.recordings.clamp.commands import Bins

# Each sweep begins with some very long intervals at its first command. Those take the membrane behind its
# access resistance to the steady state, and the pools with it.
_LEAD, _LEAD_MS = 8, 2000.0


class Joined(NamedTuple):
    series: Series
    rows: list[slice]  # of each sweep's own samples


def join_clamped(sweeps: Sequence[Bins], *, padded: bool = True, length: int = 0) -> Joined:
    """If it is `padded`, then to at least that `length`."""

    def column(values: Sequence[np.ndarray], lead: float | None) -> np.ndarray:
        """Without a value for the `lead`, a sweep's first one stands there."""
        parts = [np.append(np.full(_LEAD, x[0] if lead is None else lead), x) for x in values]
        return np.concatenate(parts)

    columns = [
        column([x.command for x in sweeps], None),
        column([np.append(_LEAD_MS, np.diff(x.time)) for x in sweeps], _LEAD_MS),
        column([x.current for x in sweeps], None),
    ]
    ends = np.cumsum([_LEAD + len(x.time) for x in sweeps]).tolist()
    extra, dtype = (0, padded_length(max(ends[-1], length)) - ends[-1] if padded else 0), working_dtype()
    own = [column([x.jump for x in sweeps], 0), column([x.counted_ms for x in sweeps], 0)]
    series = Series._make(
        [
            *(np.pad(x, extra, "edge").astype(dtype) for x in columns),
            np.pad(~np.isin(np.arange(ends[-1]), [0, *ends]), extra),
            np.asarray(UNKNOWN_GATE, dtype),
            ClampColumns._make(np.pad(x, extra).astype(dtype) for x in own),
        ]
    )
    return Joined(series, [slice(end - len(x.time), end) for end, x in zip(ends, sweeps, strict=True)])
