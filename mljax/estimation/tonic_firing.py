"""A prior against depolarisation block: where the cell should keep firing, no steady state may be stable."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.model.cell import Cell
from mljax.model.steady_states import steady_state

# The voltages that are tried, from the threshold. Above the second, no cell rests under any current.
_ABOVE_THRESHOLD_MV, _PLATEAU_MV = np.arange(-10, 50, 2.5), 5.0

_MARGIN = 0.1
_WEIGHT = 5.0


class TonicFiring(NamedTuple):
    """The steady currents under which a cell is taken to keep firing."""

    threshold: Array  # mV
    weakest: Array
    strongest: Array
    unit: Array  # a usual size of current; infinite if nothing is known

    def violations(self, cell: Cell) -> Array:
        """For each voltage: zero, unless such a current would hold the cell there."""
        above = _ABOVE_THRESHOLD_MV.astype(self.threshold.dtype)
        state = steady_state(cell, self.threshold + above)
        too_strong = (self.strongest - state.current) / self.unit
        too_weak = jnp.where(above < _PLATEAU_MV, 2 * (state.current - self.weakest) / self.unit, jnp.inf)
        return _WEIGHT * jnp.maximum(
            jnp.minimum(state.stability() + _MARGIN, jnp.minimum(too_strong, too_weak)), 0
        )
