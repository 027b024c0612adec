"""How many substeps the general filter needs for each sample of a given neuron."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mljax import limits
from mljax.errors import OptionError
from mljax.model import equations
from mljax.model.cell import Cell, make_cell
from mljax.recordings.averages import step_by_time
from mljax.recordings.trace import Trace
from mljax.simulation import simulator

# The share of its fastest time constant that one substep may take, and the longest substep in ms.
_SUBSTEP_SHARE = 0.75
_LONGEST_SUBSTEP_MS = 0.1

# Over one sample the filter's forecast may be off by this many sd of the voltage noise, at worst.
_TOLERANCE = 0.3

# The forecast is tried along a path under the first of these extra drives, in mV/ms, that makes a spike.
_DRIVES = (0.0, 3.0, 12.0, 48.0)
_PATH_STEPS = 4096
_SPIKE_MV = 40.0


@jax.jit
def _speed(cell: Cell) -> Array:
    """In 1/ms: of the fastest gate over a spike's range, or of the membrane with a quarter of it open."""
    voltage = jnp.linspace(-80.0, 40.0, 13, dtype=cell["C"].dtype)
    everything = [part.conductance for part in (cell.neuron.leak, *cell.neuron.channels.values())]
    membrane = sum(map(cell.value, everything)) / (4 * cell["C"])
    return jnp.array([membrane, *(rate.max() for _, rate in equations.kinetics(cell, voltage))]).max()


def _spiking_path(cell: Cell) -> tuple[simulator.State, Array]:
    """Without noise, at the simulator's step; and the current that drives it."""
    injected = cell["C"] * jnp.array(_DRIVES, jnp.float32)
    voltage = jnp.full_like(injected, cell.neuron.protocol.first_voltage)
    dt = jnp.float32(simulator.MAX_SUBSTEP_MS)

    def advance(state: simulator.State, _: None) -> tuple[simulator.State, simulator.State]:
        return simulator.quiet_substep(cell, state, dt, injected)[0], state

    first = (voltage, *(steady for steady, _ in equations.kinetics(cell, voltage)))
    paths = lax.scan(advance, first, length=_PATH_STEPS)[1]
    chosen = jnp.argmax((lax.cummax(paths[0]) - paths[0]).max(0) > _SPIKE_MV)
    return tuple(path[:, chosen] for path in paths), injected[chosen]


@jax.jit
def _accurate(cell: Cell, dt: Array, fewest: Array, most: Array) -> Array:
    """The first number of substeps from `fewest` on whose forecasts agree with those of `most`."""
    states, injected = _spiking_path(cell)

    def forecast(substeps: Array) -> Array:
        def advance(_: Array, state: simulator.State) -> simulator.State:
            return simulator.quiet_substep(cell, state, dt / substeps.astype(dt.dtype), injected)[0]

        return lax.fori_loop(0, substeps, advance, states)[0]

    exact, allowed = forecast(most), _TOLERANCE * cell["gamma"] * jnp.sqrt(dt)

    def is_too_few(substeps: Array) -> Array:
        return (substeps < most) & (jnp.abs(forecast(substeps) - exact).max() > allowed)

    return lax.while_loop(is_too_few, lambda count: jnp.minimum(count + 1 + count // 8, most), fewest)


def filter_substeps(cell: Cell, step: ArrayLike, longest: float = np.inf) -> int:
    """Enough for the cell's fastest time constant and for its upstroke, and none over `longest` ms."""
    if isinstance(step, jax.core.Tracer):
        raise OptionError("The filter's substeps follow from dt, which is traced here. Give `substeps`.")
    cell = cell.replace(measurement_noise=None)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(cell)):
        cell = make_cell(cell.neuron, {})
    dt = float(np.max(np.asarray(step)))
    with jax.core.eval_context():  # the answer is needed now, even within a caller's `jit`
        cell = cell.astype(np.float32)
        longest = min(longest, _SUBSTEP_SHARE / float(_speed(cell)), _LONGEST_SUBSTEP_MS)
        substeps, most = simulator.substeps_for(dt, longest), simulator.substeps_for(dt)
        remedy = "Sample faster, or slow the model's rates"
        limits.require_within(substeps, limits.FILTER_SUBSTEPS, "substeps of the filter a sample", remedy)
        if substeps >= (most := min(most, limits.FILTER_SUBSTEPS)):
            return substeps
        return int(_accurate(cell, np.float32(dt), np.int32(substeps), np.int32(most)))


def simulator_substeps(traces: Sequence[Trace], of_filter: int | None) -> int:
    """For simulating a fit at its own samples. Those resolve the cell, so a fraction of one is ample."""
    return max(10 if max(map(step_by_time, traces)) <= 0.13 else 20, 2 * (of_filter or 0))
