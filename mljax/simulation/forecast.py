"""The law of any neuron's whole state, one sample ahead. A state is the vector (V, *hidden).

    V'      = mean[0] + lead . w + e,      var(e) = variance
    hidden' = mean[1:] + w + follow * e,   var(w) = spread * hidden * (1 - hidden) + base_variance

The mean takes the simulator's own substeps. The noise is that of the SDE linearised halfway. A synapse's
w has a fixed variance.

A state may have lanes, as `numerics/lanes.py` describes. Each value of the cell has the same lanes, or none.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.model import equations
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import lanes
from mljax.numerics.curves import at_least, at_most, exponential_linear
from mljax.numerics.sharing import kept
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
    restart: simulator.State  # the state's mean if a sweep starts here


class Linearised(NamedTuple):
    """The drift's slopes times dt, at the middle of an interval."""

    hidden: Array
    steady: Array
    decay: Array  # of each hidden state
    growth: Array  # of the voltage
    pull: Array  # of each hidden state on the voltage
    response: Array  # of each hidden state to the voltage
    mutual: Array | None  # of each hidden state to each other one. Most meet only through V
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
    def one(*columns: Array) -> Interval:
        sample = Series._make([*columns, series.u0, None])
        restart = (sample.voltage, *simulator.starting_hidden(cell, sample))
        return Interval(sample.voltage, sample.dt, cell.rig.injected(sample.current), sample.linked, restart)

    return jax.vmap(one)(*series[:4])


def restart_variances(cell: Cell, series: Series) -> list[Array | float]:
    """Of each state, where a sweep starts."""
    gates = series.first_gates(len(cell.neuron.dynamic_gates))
    return [
        measurement_variance(cell),
        *(jnp.where(u0 >= 0, TINY_VARIANCE, GATE_PRIOR_SD**2) for u0 in gates),
        *(_LOAD_PRIOR_SD**2 for _ in cell.neuron.loads),
        *(variance + TINY_VARIANCE for variance in equations.synapse_variances(cell).values()),
        *(
            (_POOL_PRIOR_SHARE * cell.value(pool.at_first)) ** 2 + _TINY_POOL_VARIANCE
            for pool in cell.neuron.pools.values()
        ),
    ]


def mean(cell: Cell, state: Array, interval: Interval, scheme: str, substeps: int) -> Array:
    voltage, *hidden = state
    if scheme == "euler":
        drift = equations.voltage_drift(cell, voltage, hidden, interval.injected)
        drifts = drift, *equations.hidden_drift(cell, voltage, hidden)
        return lanes.vector(
            [x + interval.dt * slope for x, slope in zip(state, drifts, strict=True)], voltage
        )

    def advance(_: Array, state: simulator.State) -> simulator.State:
        return simulator.quiet_substep(cell, state, interval.dt / substeps, interval.injected)[0]

    return lanes.vector(lax.fori_loop(0, substeps, advance, (voltage, *hidden)), voltage)


def _share(exponent: Array) -> Array:
    """(1 - exp(-x)) / x: what is left on average of shocks that decay by exp(-x) over the interval."""
    return 1 / exponential_linear(at_least(exponent, -2 * _MOST_GROWTH))


def _among(cell: Cell, names: Collection[str], like: Array) -> Array:
    """A mask of the hidden states."""
    return lanes.shared(np.isin(cell.neuron.hidden, [*names]), like)


def _slopes(function: Callable[[list[Array]], Array], at: list[Array]) -> list[Array]:
    """The gradient in each lane."""
    return jax.grad(lambda x: function(x).sum())(at)


def _mutual_slopes(cell: Cell, voltage: Array, hidden: list[Array]) -> Array:
    """The hidden states' Jacobian, in the rows and columns of the coupled ones. It is 0 elsewhere."""
    drift, size = partial(equations.hidden_drift, cell, voltage), len(hidden)
    slopes = jnp.zeros((size, size, *voltage.shape), voltage.dtype)

    def drift_of(k: int, hidden: list[Array]) -> Array:
        return drift(hidden)[k]

    for k in map(cell.neuron.hidden.index, cell.neuron.coupled):
        unit = [jnp.full_like(voltage, other == k) for other in range(size)]
        column = lanes.vector(jax.jvp(drift, (hidden,), (unit,))[1], voltage)
        row = lanes.vector(_slopes(partial(drift_of, k), hidden), voltage)
        here = lanes.shared(np.arange(size) == k, voltage)
        slopes = jnp.where(here[:, None], row[None], jnp.where(here[None], column[:, None], slopes))
    return slopes


def linearised(cell: Cell, before: Array, after: Array, dt: Array, scheme: str) -> Linearised:
    """`after` is the `mean` from `before`. The Euler scheme takes the interval's start for its middle."""
    voltage, *hidden = middle = before if scheme == "euler" else (before + after) / 2
    vector, dt = partial(lanes.vector, like=voltage), jnp.broadcast_to(dt, voltage.shape)
    kinetics, slopes = jax.jvp(
        partial(equations.kinetics, cell, hidden=hidden), (voltage,), (jnp.ones_like(voltage),)
    )
    response = [
        dt * (rate_slope * (steady - x) + rate * steady_slope)
        for x, (steady, rate), (steady_slope, rate_slope) in zip(hidden, kinetics, slopes, strict=True)
    ]
    growth, *pull = _slopes(lambda x: equations.voltage_drift(cell, x[0], x[1:]), [voltage, *hidden])
    decay, mutual = vector([dt * rate for _, rate in kinetics]), None
    if cell.neuron.coupled:
        whole = _mutual_slopes(cell, voltage, hidden) * dt[None, None]
        # A pool also acts on its own current.
        decay = jnp.where(_among(cell, cell.neuron.pools, voltage), -lanes.diagonal(whole), decay)
        mutual = jnp.where(lanes.shared(np.eye(len(hidden), dtype=bool), voltage), 0, whole)
    return Linearised(
        hidden=middle[1:],
        steady=vector([steady for steady, _ in kinetics]),
        decay=decay,
        growth=kept(dt * growth),
        pull=vector([dt * x for x in pull]),
        response=vector(response),
        mutual=mutual,
        slack=None if cell.slack is None else equations.slack_variance(cell, voltage, hidden) * dt,
    )


def sensitivity(local: Linearised, scheme: str, substeps: int) -> Array:
    """d mean / d state: the exponential of the drift's Jacobian, by splitting and squaring.

    It is right to second order, and several times cheaper than differentiating the substeps.
    """
    halvings, like = 0 if scheme == "euler" else (substeps - 1).bit_length(), local.growth
    own = lanes.prepend(local.growth, -local.decay) / 2**halvings
    first = lanes.prepend(jnp.ones_like(like), jnp.zeros_like(local.decay))
    pull, response = (
        lanes.prepend(jnp.zeros_like(like), x / 2**halvings) for x in (local.pull, local.response)
    )
    coupling = lanes.outer(first, pull) + lanes.outer(response, first)
    loop = kept(lanes.total(pull * response))[None, None]
    twice = loop * lanes.outer(first, first) + lanes.outer(response, pull)
    if local.mutual is not None:
        coupling += jnp.pad(local.mutual, [(1, 0)] * 2 + [(0, 0)] * like.ndim) / 2**halvings
        twice = lanes.product(coupling, coupling)
    if scheme == "euler":
        return kept(lanes.diagonal_matrix(1 + own) + coupling)
    half = jnp.exp(at_most(own, _MOST_GROWTH) / 2)
    matrix = lanes.diagonal_matrix(jnp.ones_like(own)) + coupling * (1 + loop / 6) + twice / 2
    matrix = kept(matrix * lanes.outer(half, half))
    for _ in range(halvings):
        matrix = lanes.product(matrix, matrix)
    return matrix


def noise(cell: Cell, local: Linearised, dt: Array, scheme: str, doubt: Array | float = 0.0) -> Noise:
    """`doubt` is the variance of the hidden states, where `local` was taken at their means."""
    neuron, like = cell.neuron, local.growth
    openness = at_least(local.hidden * (1 - local.hidden) - doubt, MIN_OPENNESS)
    sizes = dict(enumerate(equations.squared_sigmas(cell))) | equations.synapse_variances(cell)
    size = lanes.vector([2 * sizes.get(k, 0.0) for k in range(len(neuron.hidden))], like)
    of_gate = jnp.abs(local.steady * (1 - local.steady)) * openness
    spread = size * local.decay * jnp.where(_among(cell, neuron.dynamic_gates, like), of_gate, 1)
    least = jnp.where(_among(cell, neuron.pools, like), _TINY_POOL_VARIANCE, TINY_VARIANCE).astype(like.dtype)
    current_noise = jnp.broadcast_to(cell["gamma"] ** 2 * dt, like.shape)
    if scheme == "euler":
        nothing = jnp.zeros_like(spread)
        return Noise(spread + least, nothing, nothing, current_noise, current_noise)
    gate_variance = kept(spread * _share(2 * local.decay) + least)
    lead = local.pull / 2 * _share(-2 / 3 * local.growth)[None] / jnp.sqrt(1 + (local.decay / 2) ** 2)
    follow = local.response / 2 * _share(2 / 3 * local.decay)
    from_gamma = current_noise * _share(-2 * local.growth)
    # A gate's end explains three quarters of what its wandering within the interval did to the voltage.
    variance = from_gamma + lanes.total(lead**2 * gate_variance) / 3
    return Noise(
        gate_variance, lead, follow, variance if local.slack is None else variance + local.slack, from_gamma
    )
