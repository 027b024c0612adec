"""Measure a cell from its sweeps alone."""

import warnings
from collections.abc import Sequence

from mljax.errors import InputError, OptionError
from mljax.features.names import PROPERTIES
from mljax.features.recorded_properties import of_recording
from mljax.recordings.trace import Trace, require_current_clamp, require_usable


def measure(sweeps: Trace | Sequence[Trace]) -> dict[str, float]:
    """The input resistance, resting potential, rheobase and other properties of a cell, without a model.

    A property that the sweeps cannot show is left out. Without their current, only the spike's shape remains.

    Args:
        sweeps: All sweeps of one cell, as `read(path, sweep="all")` gives them.
    """
    traces, usable = [sweeps] if isinstance(sweeps, Trace) else list(sweeps), []
    if not traces or not all(isinstance(trace, Trace) for trace in traces):
        raise OptionError('measure takes the traces of one cell, as from read(path, sweep="all").')
    for trace in traces:
        require_current_clamp(trace)
        try:
            require_usable(trace)
            usable.append(trace)
        except InputError as error:
            if not usable and trace is traces[-1]:
                raise
            warnings.warn(f"Left out: {error}", stacklevel=2)
    found = of_recording(usable)
    return {name: found[name] for name in PROPERTIES if name in found}
