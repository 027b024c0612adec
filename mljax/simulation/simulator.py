"""Sample paths of the SDE."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.kinetics import FormulaGate
from mljax.model.series import Series
from mljax.numerics import fused_loops, noise, recursions, strategy
from mljax.numerics.curves import at_least

MAX_SUBSTEP_MS = 0.01
_MIN_SUBSTEP_MS = 0.001

# The share of a time constant that one substep may take.
SUBSTEP_SHARE = 0.75

# The noise counter's column holds the substep; the draws for a whole interval lie beyond any of those.
_STRENGTH_COLUMN = 2**29
_MEASUREMENT_COLUMN = 2**29 + 64

_MOST_DRAWN_AHEAD = 100  # substeps of a sample

State = tuple[Array, ...]  # the voltage, then the hidden states
Notes = TypeVar("Notes")


def substeps_for(dt: float, longest: float = MAX_SUBSTEP_MS) -> int:
    return max(1, math.ceil(dt / longest - 1e-3))


def membrane_rate(cell: Cell) -> Array:
    """In 1/ms, with a quarter of every channel open."""
    channels = cell.neuron.leak, *cell.neuron.channels.values()
    return cast(Array, sum(equations.open_conductance(cell, one) for one in channels) / (4 * cell["C"]))


def longest_substep(cell: Cell, usual: float = MAX_SUBSTEP_MS) -> float:
    """`usual`, unless the membrane is too fast even for `MAX_SUBSTEP_MS`, as some published somata are."""
    rate = float(membrane_rate(cell))
    return max(SUBSTEP_SHARE / rate, _MIN_SUBSTEP_MS) if rate * MAX_SUBSTEP_MS > SUBSTEP_SHARE else usual


def _relaxation(exponent: Array) -> Array:
    """(1 - exp(-x)) / x, by a rational function that is right to third order at 0 and as x grows."""
    return (6 + exponent * (3 + exponent)) / (6 + exponent * (6 + exponent * (3 + exponent)))


def _relax(cell: Cell, start: State, frozen: State, dt: Array, injected: Array) -> tuple[State, list[Array]]:
    """Move without noise, with the conductances and rates of `frozen`; also each gate's variance."""
    voltage, (drift, conductance) = start[0], equations.frozen_drift(cell, start[0], frozen, injected)
    stiffness = at_least(dt * conductance / cell["C"], 0)
    moved, variances = [voltage + dt * drift * _relaxation(stiffness)], list[Array]()
    squared_sigmas = equations.squared_sigmas(cell)
    for (steady, rate), x, held in zip(
        equations.kinetics(cell, frozen[0], frozen[1:]), start[1:], frozen[1:], strict=True
    ):
        closed_gap = dt * rate * _relaxation(dt * rate)
        moved.append(x + closed_gap * (steady - x))
        if (k := len(variances)) < len(squared_sigmas):
            spread = squared_sigmas[k] * closed_gap * (2 - closed_gap) * steady * (1 - steady)
            variances.append(spread * held * (1 - held))
    for k in range(len(moved) - len(cell.neuron.pools), len(moved)):
        moved[k] = at_least(moved[k], 0)  # an outward current can only empty a pool
    return tuple(moved), variances


def quiet_substep(cell: Cell, state: State, dt: Array, injected: Array) -> tuple[State, list[Array]]:
    """One step of the exponential midpoint rule, which stays stable through a stiff spike."""
    middle, _ = _relax(cell, state, state, dt / 2, injected)
    return _relax(cell, state, middle, dt, injected)


def _reflected(gate: Array) -> Array:
    """The exact process never reaches 0 or 1. A step that overshoots is reflected, short of rounding."""
    margin = jnp.finfo(gate.dtype).eps
    return jnp.clip(jnp.minimum(jnp.abs(gate), 2 - gate), margin**2, 1 - margin)


def _surviving_share(cell: Cell, state: State, dt: Array) -> Array | float:
    """Of the current noise's variance, at the end of a substep in which open channels damp it.

    In Hodgkin-Huxley's spike a quarter is lost. Morris-Lecar loses a few per cent at most, and scalar
    neurons go without the correction, for speed.
    """
    if cell.neuron.is_scalar:
        return 1.0
    growth = dt * jax.grad(partial(equations.voltage_drift, cell))(state[0], state[1:])
    return jnp.where(growth < 0, _relaxation(2 * jnp.abs(growth)), 1 + growth)


def substep(cell: Cell, state: State, dt: Array, injected: Array, shocks: list[Array], rho: float) -> State:
    """`shocks` are for the voltage, each gate and each synapse. `rho` is for a neuron with one gate."""
    (voltage, *hidden), variances = quiet_substep(cell, state, dt, injected)
    voltage += cell["gamma"] * jnp.sqrt(dt * _surviving_share(cell, state, dt)) * shocks[0]
    gates = [
        x + jnp.sqrt(jnp.maximum(v, 0)) * z for x, v, z in zip(hidden, variances, shocks[1:], strict=False)
    ]
    if rho:
        voltage += rho * jnp.sqrt(dt) * shocks[1]
        gates[0] += rho * jnp.sqrt(dt) * shocks[0]
    gates = list(map(_reflected, gates))
    for k, name in enumerate(cell.neuron.dynamic_gates[: len(gates)]):
        if isinstance(cell.neuron.gates[name], FormulaGate):  # its formulas may take it beyond 0 or 1
            gates[k] = jnp.where((hidden[k] < 0) | (hidden[k] > 1), hidden[k], gates[k])
    for name, shock in zip(cell.neuron.synapses, shocks[1 + len(gates) :], strict=False):
        synapse = cell.neuron.synapses[name]
        exponent = 2 * dt / cell.value(synapse.tau)
        hidden[cell.neuron.hidden.index(name)] += (
            cell.value(synapse.sd) * jnp.sqrt(exponent * _relaxation(exponent)) * shock
        )
    return (voltage, *gates, *hidden[len(gates) :])


def gates_without_noise(cell: Cell) -> tuple[int, ...]:
    """Their places among the dynamic gates."""
    return tuple(k for k, squared in enumerate(equations.squared_sigmas(cell)) if squared == 0)


def starting_hidden(cell: Cell, series: Series) -> list[Array]:
    """What a sweep would start with at each sample: `u0` if known, else the steady state."""
    return equations.first_states(cell, series.voltage, series.first_gates(len(cell.neuron.dynamic_gates)))


class _Shocks(NamedTuple):
    """The noise of one path: each draw of a substep has a column of the counter."""

    key: Array
    per_substep: int
    tail: Array | None
    quiet_gates: tuple[int, ...]
    dtype: DTypeLike

    def strength(self, sample: Array) -> Array | float:
        if self.tail is None:
            return 1.0
        return noise.student_scale(self.key, sample, _STRENGTH_COLUMN, self.tail)

    def of_substep(self, sample: Array, column: Array, strength: Array | float) -> list[Array]:
        first, *rest = (
            jnp.zeros((), self.dtype)
            if k - 1 in self.quiet_gates
            else noise.normal(self.key, sample, column + k, self.dtype)
            for k in range(1 if len(self.quiet_gates) == self.per_substep - 1 else self.per_substep)
        )
        return [first * strength, *rest]

    def ahead(self, samples: Array, columns: Array) -> list[Array] | None:
        """An accelerator draws a whole stretch in one kernel, since the noise waits for nothing."""
        if not strategy.accelerated() or len(columns) > _MOST_DRAWN_AHEAD:
            return None

        def of_sample(sample: Array) -> list[Array]:
            return jax.vmap(self.of_substep, (None, 0, None))(sample, columns, self.strength(sample))

        return lax.optimization_barrier(jax.vmap(of_sample)(samples))


def observe(
    cell: Cell,
    series: Series,
    key: Array,
    substeps: int,
    watch: Callable[[Notes, Array, Array], Notes],
    notes: Notes,
    rho: float = 0.0,
    used: Array | None = None,
    tail: Array | None = None,
    quiet_gates: tuple[int, ...] = (),
) -> tuple[Notes, State]:
    """The true path at the times of `series`; and `watch(notes, voltage, dt)`, folded over every substep."""
    series, dtype = (
        series._replace(voltage=cell.rig.membrane(series.voltage, series.current)),
        series.dt.dtype,
    )
    shocks = _Shocks(
        key, 1 + len(cell.neuron.dynamic_gates) + len(cell.neuron.synapses), tail, quiet_gates, dtype
    )
    columns = jnp.arange(0, shocks.per_substep * substeps, shocks.per_substep)

    def move(
        carry: tuple[Notes, State], dt: Array, injected: Array, drawn: list[Array]
    ) -> tuple[Notes, State]:
        state = substep(cell, carry[1], dt, injected, drawn, rho)
        return fused_loops.between_steps((watch(carry[0], state[0], dt), state))

    def interval(carry: tuple[Notes, State], inputs: tuple) -> tuple[tuple[Notes, State], State]:
        (sample, dt, injected, linked, *restart), ahead = inputs
        dt, strength = jnp.where(linked, dt, 0), 1.0 if ahead else shocks.strength(sample)

        def advance(carry: tuple[Notes, State], row: tuple) -> tuple[tuple[Notes, State], None]:
            column, drawn = row
            length = dt if used is None else jnp.where(column < shocks.per_substep * used, dt, 0)
            return move(carry, length, injected, drawn or shocks.of_substep(sample, column, strength)), None

        (notes, state), _ = lax.scan(advance, carry, (columns, ahead), unroll=fused)
        state = tuple(jnp.where(linked, x, fresh) for x, fresh in zip(state, restart, strict=True))
        return (notes, state), state

    def run(carry: tuple[Notes, State], stretch: tuple[Array, ...]) -> tuple[tuple[Notes, State], State]:
        inputs = stretch, shocks.ahead(stretch[0], columns)
        return lax.scan(interval, carry, inputs, unroll=max(1, round(fused / substeps)))

    restarts = (series.voltage, *starting_hidden(cell, series))
    timing = (
        jnp.arange(len(series.dt)),
        series.dt / (substeps if used is None else used.astype(dtype)),
        cell.rig.injected(series.current),
        series.linked,
    )
    first, zero, inputs = (notes, tuple(x[0] for x in restarts)), jnp.zeros((), dtype), (*timing, *restarts)
    fused = fused_loops.steps_a_kernel(move, first, zero, zero, [zero] * shocks.per_substep)
    if strategy.accelerated():
        (notes, _), path = lax.scan(run, first, recursions.in_stretches(inputs, series.linked)[0])
    else:
        (notes, _), path = recursions.scan_stretches(run, first, inputs, series.linked)
    return notes, tuple(x.ravel()[: len(series.dt)] for x in path)


def simulate_like(
    cell: Cell,
    series: Series,
    key: Array,
    substeps: int,
    rho: float = 0.0,
    used: Array | None = None,
    tail: Array | None = None,
    quiet_gates: tuple[int, ...] = (),
) -> State:
    """The recorded voltage and the hidden states, under the current of `series`, each sweep from its start.

    With `used`, only that many of the substeps move, so that one batch can hold several sampling steps.
    With a `tail`, the voltage noise's strength is drawn afresh for each interval, so that it is Student-t.
    `quiet_gates` saves drawing the noise of those gates: see `gates_without_noise`.
    """
    voltage, *hidden = observe(
        cell, series, key, substeps, lambda *_: None, None, rho, used, tail, quiet_gates
    )[1]
    voltage = cell.rig.recorded(voltage, series.current)
    if cell.rig.noise is not None:
        voltage += cell.rig.noise * noise.normal(
            key, jnp.arange(len(voltage)), _MEASUREMENT_COLUMN, voltage.dtype
        )
    return (voltage, *hidden)


@jax.jit(static_argnames=("paths", "substeps", "rho", "quiet_gates"))
def simulate_paths(
    cell: Cell,
    tail: Array | None,
    series: Series,
    key: Array,
    paths: int,
    substeps: int,
    rho: float = 0.0,
    quiet_gates: tuple[int, ...] = (),
) -> State:
    """(paths, samples) each. Path k depends on the key and k alone."""

    def one(index: Array) -> State:
        path_key = jax.random.fold_in(key, index)
        return simulate_like(cell, series, path_key, substeps, rho, tail=tail, quiet_gates=quiet_gates)

    lanes = recursions.lanes_for(paths, len(series.dt))
    return tuple(x[:paths] for x in lax.optimization_barrier(jax.vmap(one)(jnp.arange(lanes))))
