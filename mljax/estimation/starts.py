"""Automatic starting values, and the multi-start search built on them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.estimation import regression
from mljax.estimation.direct import Climb, climb, run_filter, step_budget
from mljax.estimation.settings import Likelihood, SearchSettings
from mljax.estimation.space import Space
from mljax.model.names import LINEAR, SHAPES
from mljax.model.schemes import discretise
from mljax.model.series import Series
from mljax.numerics.recursions import affine

_SAMPLES_PER_BATCH = 200_000
_ROUNDS = 4


def _even_points(count: int, dimensions: int) -> np.ndarray:
    """Points that fill the unit cube evenly: the additive recurrence of the generalised golden ratio."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimensions + 1))) % 1


def _candidates(space: Space, series: Series, count: int) -> Array:
    """Positions, (count, parameters), that spread phi and V1-V4 over what the voltage makes plausible."""
    weights = series.linked.astype(series.dt.dtype) / series.linked.sum(dtype=series.dt.dtype)
    low, peak = series.voltage.min(), series.voltage.max()
    dt, span = (weights * series.dt).sum(), peak - low
    typical = (weights * series.dt * series.voltage).sum() / dt
    ranges = {
        "phi": (jnp.log(5e-4 / dt), jnp.log(0.5 / dt)),
        "V1": (typical, peak),
        "V2": (jnp.log(span / 25), jnp.log(span / 2)),
        "V3": (typical - span / 10, peak),
        "V4": (jnp.log(span / 15), jnp.log(span)),
    }
    drawn = [name for name in ranges if name in space.free]
    points = _even_points(count, max(len(drawn), 1)).astype(dt.dtype)
    conductance = 0.05 / dt
    guesses: dict[str, Array | float] = {
        "g_L": conductance / 5,
        "g_Ca": conductance,
        "g_K": conductance,
        "V_K": low - 15,
        "V_L": typical,
    }
    guesses |= {"V_Ca": peak + 40, "I": 0.0, "gain": 0.0, "gamma": 0.0, "sigma": np.log(0.2), "tail": 0.25}
    for name, column in zip(drawn, points.T, strict=False):
        guesses[name] = ranges[name][0] + column * (ranges[name][1] - ranges[name][0])
    columns = [jnp.broadcast_to(jnp.asarray(guesses[name], dt.dtype), (count,)) for name in space.free]
    return jax.vmap(space.clip)(jnp.stack(columns, axis=1))


def _complete(candidate: Array, space: Space, series: Series, likelihood: Likelihood) -> tuple[Array, Array]:
    """Run the gate without noise, regress for the linear parameters, and score the outcome."""
    index = np.flatnonzero(space.among((*LINEAR, "gamma")))
    cell = space.cell(candidate)
    if len(index):
        free = tuple(space.free[i] for i in index)
        linear = Space(cell, space.lower[index], space.upper[index], free)
        steps = discretise(cell, series, "midpoint")
        plain = Likelihood(likelihood.scheme, "gaussian")
        gate = affine(steps.decay, steps.offset)
        stats = regression.statistics(candidate[index], linear, series, plain, gate, centred=True)

        def improve(_: Array, state: tuple) -> tuple:
            moved = regression.maximise(state[0], state[1], linear)
            return regression.rebase(state[0], linear, state[1], moved), moved

        state = stats._replace(tilt=jnp.zeros_like(stats.tilt)), candidate[index]
        candidate = candidate.at[index].set(lax.fori_loop(0, _ROUNDS, improve, state)[1])
    score = run_filter(space.cell(candidate), series, likelihood).log_likelihoods.sum()
    return candidate, jnp.where(jnp.isnan(score), -jnp.inf, score)


def starting_values(space: Space, series: Series, likelihood: Likelihood, search: SearchSettings) -> Array:
    """The best `search.starts` positions, best first."""
    candidates = _candidates(space, series, search.draws)
    batch = None
    if set(SHAPES) & set(space.free):
        batch = 2 ** int(np.log2(np.clip(_SAMPLES_PER_BATCH // len(series.dt), 1, search.draws)))
    positions, scores = lax.map(
        lambda x: _complete(x, space, series, likelihood), candidates, batch_size=batch
    )
    return positions[lax.top_k(scores, search.starts)[1]]


def multi_start(
    space: Space, series: Series, likelihood: Likelihood, search: SearchSettings, spikes: Array
) -> Climb:
    """The local maxima reached from the best starts, best first, on the first axis."""
    starts = starting_values(space, series, likelihood, search)
    climbs = jax.vmap(
        lambda start: climb(start, space, series, likelihood, step_budget(search.steps, spikes))
    )(starts)
    heights = climbs.local.log_likelihoods.sum(1)
    order = jnp.argsort(-jnp.where(jnp.isnan(heights), -jnp.inf, heights))
    return jax.tree.map(lambda values: values[order], climbs)
