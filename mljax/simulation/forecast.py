"""The law of any neuron's whole state, one sample ahead. A state is the vector (V, *hidden).

    V'      = mean[0] + lead . w + e,      var(e) = variance
    hidden' = mean[1:] + w + follow * e,   var(w) = spread * hidden * (1 - hidden) + base_variance

The mean takes the simulator's own substeps. The noise is that of the SDE linearised halfway. A synapse's
w has a fixed variance.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.curves import exponential_linear
from mljax.numerics.linalg import small_dot
from mljax.simulation import simulator
from mljax.simulation.schemes import GATE_PRIOR_SD, TINY_VARIANCE
from mljax.simulation.steps import MIN_OPENNESS

# An unknown load starts this close to the first voltage, in mV.
_LOAD_PRIOR_SD = 2.0

# And a pool within this share of its first concentration. Its variances are far smaller than a gate's.
_POOL_PRIOR_SHARE = 0.1
_TINY_POOL_VARIANCE = 1e-24

# A spike's upstroke is unstable, but only briefly. The linearised growth in one step is held to e**2.
_MOST_GROWTH = 2.0


class Interval(NamedTuple):
    """What the step to each sample needs. The first axis runs over samples."""

    voltage: Array  # as recorded at the end
    dt: Array
    injected: Array
    linked: Array
    restart: Array  # the state's mean if a sweep starts here
    restart_variance: Array


class Linearised(NamedTuple):
    """The drift's slopes times dt, at the middle of an interval."""

    hidden: Array
    steady: Array
    decay: Array  # of each hidden state
    growth: Array  # of the voltage
    pull: Array  # of each hidden state on the voltage
    response: Array  # of each hidden state to the voltage
    mutual: Array | None  # of each hidden state to each other one. Without pools, they meet only through V
    slack: Array | None  # the variance that is added for the model's own errors


class Noise(NamedTuple):
    gate_variance: Array  # of w
    lead: Array
    follow: Array
    variance: Array
    from_gamma: Array  # the part of `variance` that is proportional to gamma**2


def measurement_variance(cell: Cell) -> Array | float:
    return 0.0 if cell.measurement_noise is None else cell["measurement_noise"] ** 2


def intervals(cell: Cell, series: Series) -> Interval:
    gates = series.first_gates(len(cell.neuron.dynamic_gates))
    variances = [
        measurement_variance(cell),
        *(jnp.where(u0 >= 0, TINY_VARIANCE, GATE_PRIOR_SD**2) for u0 in gates),
        *(_LOAD_PRIOR_SD**2 for _ in cell.neuron.loads),
        *(variance + TINY_VARIANCE for variance in equations.synapse_variances(cell).values()),
        *(
            (_POOL_PRIOR_SHARE * cell.value(pool.at_first)) ** 2 + _TINY_POOL_VARIANCE
            for pool in cell.neuron.pools.values()
        ),
    ]
    restart = jnp.stack([series.voltage, *simulator.starting_hidden(cell, series)], axis=1)
    variance = jnp.broadcast_to(jnp.array(variances, restart.dtype), restart.shape)
    return Interval(series.voltage, series.dt, cell.gain * series.current, series.linked, restart, variance)


def mean(cell: Cell, state: Array, interval: Interval, scheme: str, substeps: int) -> Array:
    voltage, *hidden = state
    if scheme == "euler":
        drift = equations.voltage_drift(cell, voltage, hidden, interval.injected)
        return state + interval.dt * jnp.stack([drift, *equations.hidden_drift(cell, voltage, hidden)])

    def advance(_: Array, state: simulator.State) -> simulator.State:
        return simulator.quiet_substep(cell, state, interval.dt / substeps, interval.injected)[0]

    return jnp.stack(lax.fori_loop(0, substeps, advance, (voltage, *hidden), unroll=substeps == 1))


def _share(exponent: Array) -> Array:
    """(1 - exp(-x)) / x: what is left on average of shocks that decay by exp(-x) over the interval."""
    return 1 / exponential_linear(jnp.maximum(exponent, -2 * _MOST_GROWTH))


def _is_pool(cell: Cell) -> np.ndarray:
    return np.isin(cell.neuron.hidden, [*cell.neuron.pools])


def _mutual_slopes(cell: Cell, voltage: Array, hidden: Array) -> Array:
    """The hidden states' Jacobian, in the rows and columns of the pools. It is 0 elsewhere."""

    def drift(hidden: Array) -> Array:
        return jnp.stack(equations.hidden_drift(cell, voltage, list(hidden)))

    units, slopes = np.eye(len(hidden), dtype=hidden.dtype), jnp.zeros((len(hidden),) * 2, hidden.dtype)
    for k in range(len(hidden) - len(cell.neuron.pools), len(hidden)):
        column = jax.jvp(drift, (hidden,), (units[k],))[1]
        row = jax.grad(lambda x, k=k: equations.hidden_drift(cell, voltage, x)[k])(list(hidden))
        slopes = jnp.where(units[k, None] > 0, column[:, None], slopes)
        slopes = jnp.where(units[k, :, None] > 0, jnp.stack(row)[None], slopes)
    return slopes


def linearised(cell: Cell, before: Array, after: Array, dt: Array, scheme: str) -> Linearised:
    """`after` is the `mean` from `before`. The Euler scheme takes the interval's start for its middle."""
    voltage, *hidden = middle = before if scheme == "euler" else (before + after) / 2
    kinetics, slopes = jax.jvp(
        partial(equations.kinetics, cell, hidden=hidden), (voltage,), (jnp.ones_like(voltage),)
    )
    (steady, rate), (steady_slope, rate_slope) = (
        jnp.array(pairs, dt.dtype).reshape(-1, 2).T for pairs in (kinetics, slopes)
    )
    growth, pull = jax.grad(partial(equations.voltage_drift, cell), (0, 1))(voltage, hidden)
    response = rate_slope * (steady - middle[1:]) + rate * steady_slope
    mutual = None
    if cell.neuron.pools:
        whole = _mutual_slopes(cell, voltage, middle[1:])
        rate = jnp.where(_is_pool(cell), -jnp.diagonal(whole), rate)  # a pool also acts on its own current
        mutual = jnp.where(np.eye(len(hidden), dtype=bool), 0, whole) * dt
    pull = jnp.array(pull, dt.dtype)
    slack = None if cell.slack is None else equations.slack_variance(cell, voltage, hidden) * dt
    return Linearised(middle[1:], steady, rate * dt, growth * dt, pull * dt, response * dt, mutual, slack)


def sensitivity(local: Linearised, scheme: str, substeps: int) -> Array:
    """d mean / d state: the exponential of the drift's Jacobian, by splitting and squaring.

    It is right to second order, and several times cheaper than differentiating the substeps.
    """
    halvings = 0 if scheme == "euler" else (substeps - 1).bit_length()
    own = jnp.append(local.growth, -local.decay) / 2**halvings
    first = jnp.zeros_like(own).at[0].set(1)
    pull, response = (jnp.pad(x, (1, 0)) / 2**halvings for x in (local.pull, local.response))
    coupling = jnp.outer(first, pull) + jnp.outer(response, first)
    loop = (pull * response).sum()
    twice = loop * jnp.outer(first, first) + jnp.outer(response, pull)
    if local.mutual is not None:
        coupling += jnp.pad(local.mutual, (1, 0)) / 2**halvings
        twice = small_dot(coupling, coupling)
    if scheme == "euler":
        return jnp.diag(1 + own) + coupling
    half = jnp.exp(jnp.minimum(own, _MOST_GROWTH) / 2)
    matrix = (jnp.eye(len(own), dtype=own.dtype) + coupling * (1 + loop / 6) + twice / 2) * jnp.outer(
        half, half
    )
    for _ in range(halvings):
        matrix = small_dot(matrix, matrix)
    return matrix


def noise(cell: Cell, local: Linearised, dt: Array, scheme: str, doubt: Array | float = 0.0) -> Noise:
    """`doubt` is the variance of the hidden states, where `local` was taken at their means."""
    is_gate = np.arange(len(local.hidden)) < len(cell.neuron.dynamic_gates)
    openness = jnp.maximum(local.hidden * (1 - local.hidden) - doubt, MIN_OPENNESS)
    squared = cell["sigma"] ** 2
    if any(gate.noise is not None for gate in cell.neuron.gates.values()):
        squared = jnp.pad(jnp.stack(equations.squared_sigmas(cell)), (0, (~is_gate).sum()))
    spread = 2 * squared * local.decay * jnp.abs(local.steady * (1 - local.steady)) * openness
    spread, current_noise = jnp.where(is_gate, spread, 0), cell["gamma"] ** 2 * dt
    for k, variance in equations.synapse_variances(cell).items():
        spread = jnp.where(np.arange(len(spread)) == k, 2 * variance * local.decay, spread)
    least = np.where(_is_pool(cell), _TINY_POOL_VARIANCE, TINY_VARIANCE).astype(spread.dtype)
    if scheme == "euler":
        return Noise(spread + least, 0 * spread, 0 * spread, current_noise, current_noise)
    gate_variance = spread * _share(2 * local.decay) + least
    lead = local.pull / 2 * _share(-2 / 3 * local.growth) * lax.rsqrt(1 + (local.decay / 2) ** 2)
    follow = local.response / 2 * _share(2 / 3 * local.decay)
    from_gamma = current_noise * _share(-2 * local.growth)
    # A gate's end explains three quarters of what its wandering within the interval did to the voltage.
    variance = from_gamma + (lead**2 * gate_variance).sum() / 3
    return Noise(
        gate_variance, lead, follow, variance if local.slack is None else variance + local.slack, from_gamma
    )
