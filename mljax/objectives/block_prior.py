"""A prior against depolarisation block: where the cell should keep firing, no steady state may be stable."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.batch import padding
from mljax.features.quick_paths import BIN_MS
from mljax.model.cell import Cell
from mljax.model.steady_states import steady_state
from mljax.objectives.tuning import tuned
from mljax.recordings import protocols
from mljax.recordings.landmarks import Landmarks
from mljax.recordings.spikes import find_spikes
from mljax.recordings.step_series import find_step_series
from mljax.recordings.trace import Trace

# The voltages that are tried, from the threshold. Above the second, no cell rests under any current.
_ABOVE_THRESHOLD_MV, _PLATEAU_MV = np.arange(-10, 50, 2.5), 5.0

_MARGIN = 0.1


class TonicFiring(NamedTuple):
    """The steady currents under which a cell is taken to keep firing."""

    threshold: Array  # mV
    weakest: Array
    strongest: Array
    unit: Array  # a usual size of current; infinite if nothing is known
    tolerance: Array

    def violations(self, cell: Cell) -> Array:
        """For each voltage: zero, unless such a current would hold the cell there."""
        above = _ABOVE_THRESHOLD_MV.astype(self.threshold.dtype)
        state = steady_state(cell, self.threshold + above)
        too_strong = (self.strongest - state.current) / self.unit
        too_weak = jnp.where(above < _PLATEAU_MV, 2 * (state.current - self.weakest) / self.unit, jnp.inf)
        stable = jnp.minimum(state.stability() + _MARGIN, jnp.minimum(too_strong, too_weak))
        return jnp.maximum(stable, 0) / self.tolerance


_FEWEST_TONIC_SPIKES = 4


STRONG_SHARE = 95  # the percentile of a fluctuating current that stands for its strongest step


def _tonic_currents(traces: Sequence[Trace]) -> tuple[float, float, float]:
    """As in `TonicFiring`. Where the recording shows a block, they end at the last step before it."""
    if protocols.fluctuates(traces):
        currents = np.concatenate([protocols.binned_current(trace, BIN_MS) for trace in traces])
        strong, rest = np.percentile(currents, STRONG_SHARE), min(currents[0], 0)
        fires = strong > rest and any(len(find_spikes(trace).peaks) for trace in traces)
        return strong, rest + tuned().furthest * (strong - rest), strong - rest if fires else np.inf
    steps = find_step_series(traces)
    tonic = [one for one in steps.levels if steps.keeps_firing(one)] if steps else []
    if not (steps and tonic):
        return 0.0, 0.0, np.inf
    top = tonic[-1].current
    size = max(top - min(steps.holding, 0), protocols.current_range(traces) / 4)
    weakest = next((one.current for one in tonic if len(one.spikes) >= _FEWEST_TONIC_SPIKES), top)
    return (
        weakest,
        top if steps.show_block else top + (tuned().furthest - 1) * size,
        size,
    )


def tonic_firing(traces: Sequence[Trace], cell: Landmarks) -> TonicFiring:
    return TonicFiring._make(
        np.array([cell.threshold, *_tonic_currents(traces), tuned().stability], padding.working_dtype())
    )
