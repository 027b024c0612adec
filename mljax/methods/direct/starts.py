"""Automatic starting values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.filters.interface import Likelihood
from mljax.methods.base import SearchSettings
from mljax.model.library import ranges_of
from mljax.model.ranges import Extent
from mljax.model.roles import LINEAR
from mljax.model.series import Series
from mljax.numerics import recursions, strategy
from mljax.numerics.recursions import VECTOR, previous
from mljax.objectives.space import Space
from mljax.solvers import regression
from mljax.solvers.optimiser import objective

_SAMPLES_PER_BATCH = 200_000
_ROUNDS = 4

# On the scale of positions. The regression replaces those of gamma and of the measurement noise.
_GUESSES = {"gain": 0.0, "gamma": 0.0, "sigma": np.log(0.2), "tail": 0.25, "measurement_noise": 0.0}

# Neither kind of noise starts with less than this share of the increments' variance.
_LEAST_SHARE = 0.05


def even_points(count: int, dimensions: int) -> np.ndarray:
    """Points that fill the unit cube evenly: the additive recurrence of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


def _candidates(space: Space, series: Series, count: int) -> Array:
    """Positions, (count, parameters), that spread the kinetics over what is plausible."""
    weights = series.linked.astype(series.dt.dtype) / series.linked.sum(dtype=series.dt.dtype)
    dt = (weights * series.dt).sum()
    typical = (weights * series.dt * series.voltage).sum() / dt
    extent = Extent._make([series.voltage.min(), typical, series.voltage.max(), dt])
    own = ranges_of(space.held.neuron)
    ranges, guesses = own.search_ranges(extent), own.guesses(extent) | _GUESSES
    drawn = [name for name in ranges if name in space.free]
    points = even_points(count, max(len(drawn), 1)).astype(dt.dtype)
    for name, column in zip(drawn, points.T, strict=False):
        low, high = map(jnp.asarray, ranges[name])
        guesses[name] = low + column * (high - low)
    columns = [jnp.broadcast_to(jnp.asarray(guesses[name], dt.dtype), (count,)) for name in space.free]
    return jax.vmap(space.clip)(jnp.stack(columns, axis=1))


def _regressed(start: Array, linear: Space, series: Series, likelihood: Likelihood) -> Array:
    """The linear parameters and gamma, if the gates ran without noise."""
    residuals = likelihood.quiet_residuals(linear.cell(start), series, linear.free)
    stats = regression.summarise(residuals, start, linear, series, None)

    def improve(_: Array, state: tuple) -> tuple:
        moved = regression.maximise(state[0], state[1], linear)
        return regression.rebase(state[0], linear, state[1], moved), moved

    return lax.fori_loop(0, _ROUNDS, improve, (stats._replace(tilt=jnp.zeros_like(stats.tilt)), start))[1]


def _with_noise_split(position: Array, space: Space, series: Series, likelihood: Likelihood) -> Array:
    """Measurement noise shows in successive increments as a negative covariance, its own variance."""
    misses = likelihood.quiet_residuals(space.cell(position), series, []).values * jnp.sqrt(series.dt)
    count = series.linked.sum(dtype=misses.dtype)
    total, dt = (misses**2).sum() / count, jnp.where(series.linked, series.dt, 0).sum() / count
    measurement = jnp.clip(
        -(misses * previous(misses)).sum() / count, _LEAST_SHARE * total, (1 - _LEAST_SHARE) * total / 2
    )
    position = jnp.where(space.among(("measurement_noise",)), jnp.log(measurement) / 2, position)
    return space.clip(
        jnp.where(space.among(("gamma",)), jnp.log((total - 2 * measurement) / dt) / 2, position)
    )


def _complete(candidate: Array, space: Space, series: Series, likelihood: Likelihood) -> Array:
    """Fill in what a regression can give."""
    is_linear = space.with_role(*LINEAR, "gamma")
    index = np.flatnonzero(is_linear)
    if len(index):
        linear = space.part(index, space.cell(candidate))
        found = _regressed(candidate[index], linear, series, likelihood)
        candidate = jnp.where(is_linear, found[np.maximum(is_linear.cumsum() - 1, 0)], candidate)
    if space.held.measurement_noise is not None:
        candidate = _with_noise_split(candidate, space, series, likelihood)
    return candidate


def _scores(
    positions: Array, space: Space, series: Series, likelihood: Likelihood, in_lanes: int | None
) -> Array:
    count = len(positions)
    # Each step of the scalar filter waits for the last, so even a CPU has room for a whole vector of them.
    if likelihood.is_quick and in_lanes is None:
        in_lanes = min(recursions.lanes_for(count, len(series.dt)), VECTOR)
        positions = jnp.pad(positions, ((0, -count % in_lanes), (0, 0)), "edge")
    scores = lax.map(lambda x: objective(x, space, series, likelihood).sum(), positions, batch_size=in_lanes)
    return jnp.where(jnp.isnan(scores), -jnp.inf, scores)[:count]


def starting_values(space: Space, series: Series, *, likelihood: Likelihood, search: SearchSettings) -> Array:
    """The best `search.starts` positions, best first. A single one has no first axis."""
    candidates = _candidates(space, series, search.draws)
    batch = int(np.clip(_SAMPLES_PER_BATCH // len(series.dt), 1, search.draws))
    in_lanes = batch if strategy.accelerated() else None
    positions = lax.map(lambda x: _complete(x, space, series, likelihood), candidates, batch_size=in_lanes)
    scores = _scores(positions, space, series, likelihood, in_lanes)
    if search.starts == 1:
        return positions[jnp.argmax(scores)]  # a sort would keep XLA from making one kernel of it all
    return positions[lax.top_k(scores, search.starts)[1]]
