"""Algorithm 2 of Ditlevsen & Samson (2014), with standard errors by Louis' identity."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters.interface import Likelihood
from mljax.filters.particle import sample_paths
from mljax.filters.swarm import ParticleSettings, Proposal
from mljax.methods import complete
from mljax.model.series import Series
from mljax.numerics.linalg import gram
from mljax.numerics.recursions import Pair, each
from mljax.objectives.space import Space
from mljax.solvers import regression
from mljax.solvers.regression import Statistics

# A growing particle count runs in narrower filters while it fits them, so that few slots sit idle.
_WIDTHS = (32, 64)


@dataclass(frozen=True)
class SaemSettings:
    """The gain is 1 for `burn_in` iterations, then (iteration - burn_in) ** -gain_exponent.

    `gains`, one for each iteration, replace that rule.
    """

    filter: ParticleSettings
    iterations: int
    burn_in: int
    gain_exponent: float
    growing_particles: bool
    paths: int
    phi_step: str
    exact_hessian: bool  # in Louis' identity, as the paper has it; else the Gauss-Newton form
    gains: tuple[float, ...] | None = None


class SaemRun(NamedTuple):
    position: Array
    iterates: Array  # (iterations + 1, parameters), the start first
    complete_information: Array
    missing_information: Array  # Louis: the observed information is the one above less this
    draws: Array  # behind the missing information
    finite: Array


class _Iterate(NamedTuple):
    position: Array
    stats: Statistics
    gate_sums: Array
    iterates: Array
    scores: Array  # (iterations, paths, parameters)
    information: Array


def gain(iteration: Array, settings: SaemSettings) -> Array:
    """For iteration 1, 2, ..."""
    if settings.gains is not None:
        return jnp.asarray(settings.gains, iteration.dtype)[iteration.astype(jnp.int32) - 1]
    return jnp.maximum(iteration - settings.burn_in, 1) ** -settings.gain_exponent


def _draw_paths(proposal: Proposal, settings: SaemSettings, key: Array, m: Array) -> Pair:
    """The S-step of iteration `m`: the states and the missing data, with the paths on the first axis."""
    most = settings.filter.particles

    def paths(width: int, active: Array | None) -> Pair:
        sized = replace(settings.filter, particles=width)
        return sample_paths(proposal, key, sized, settings.paths, active)

    if not settings.growing_particles:
        return paths(most, None)
    widths, active = [*(width for width in _WIDTHS if width < most), most], jnp.minimum(m, most)
    return lax.switch((active > jnp.array(widths)).sum(), [partial(paths, w) for w in widths], active)


def guide_at(start: Array, space: Space, series: Series, *, likelihood: Likelihood, kind: str) -> tuple:
    """From the Gaussian filter's maximum SAEM hardly moves, so all its iterations can share one guide."""
    return likelihood.guide(space.cell(start), series, kind)


def saem(
    start: Array,
    guide: tuple | None,
    space: Space,
    series: Series,
    key: Array,
    *,
    likelihood: Likelihood,
    settings: SaemSettings,
) -> SaemRun:
    """Without a `guide`, each iteration makes its own."""
    printed = settings.phi_step == "printed"
    dtype, size = start.dtype, len(start)

    def iterate(m: Array, state: _Iterate) -> _Iterate:
        position, cell = state.position, space.cell(state.position)
        proposal = likelihood.proposal(cell, series, settings.filter.proposal, guide)
        paths = _draw_paths(proposal, settings, jax.random.fold_in(key, m), m)
        step_size = gain(m.astype(dtype), settings)

        def approximate(old: Array, drawn: Array) -> Array:
            return old + step_size * (drawn.mean(0) - old)

        tail = likelihood.tail(cell)
        summarise = partial(regression.summarise, position=position, space=space, series=series, tail=tail)
        drawn = likelihood.map_residuals(summarise, cell, series, space.free, paths)
        scores, information = jax.vmap(regression.score_and_information, (0, None, None, None))(
            drawn, position, space, tail
        )
        if printed:
            drawn = each(partial(complete.voltage_statistics, position, space, series, tail=tail), paths[1])
        stats = jax.tree.map(approximate, state.stats, drawn)
        moved, gate_sums = regression.maximise(stats, position, space), state.gate_sums
        if printed:
            gate_sums = approximate(
                gate_sums, jax.vmap(lambda u: complete.gate_statistics(cell, series, u))(paths[1])
            )
            moved = complete.with_best_phi(moved, space, gate_sums)
        if "tail" in space.free:
            step = regression.tail_step(scores.mean(0), information.mean(0), position, space)
            moved = space.clip(moved + step_size * step)
        # An estimate that diverges stays where it last was finite, and its NaN statistics flag it.
        moved = jnp.where(jnp.isfinite(moved).all(), moved, position)
        return _Iterate(
            moved,
            regression.rebase(stats, space, position, moved),
            gate_sums,
            state.iterates.at[m].set(moved),
            state.scores.at[m - 1].set(scores),
            approximate(state.information, information),
        )

    square, vector, zero = jnp.zeros((size, size), dtype), jnp.zeros(size, dtype), jnp.zeros((), dtype)
    state = _Iterate(
        position=start,
        stats=Statistics(square, vector, zero, zero, vector, zero),
        gate_sums=jnp.zeros(3, dtype),
        iterates=jnp.zeros((settings.iterations + 1, size), dtype).at[0].set(start),
        scores=jnp.zeros((settings.iterations, settings.paths, size), dtype),
        information=square,
    )
    state = lax.fori_loop(1, settings.iterations + 1, iterate, state)
    settled = min(settings.burn_in + 2, settings.iterations - 2)
    missing = missing_information(state.scores[settled:].reshape(-1, size))
    finite = jnp.isfinite(state.stats.gram).all() & jnp.isfinite(state.stats.squares)
    return SaemRun(state.position, state.iterates, state.information, *missing, finite)


def missing_information(scores: Array) -> tuple[Array, Array]:
    """The variance of the complete-data `scores` of many paths, and their number."""
    centred = scores - scores.mean(0, keepdims=True)
    return gram(centred.T) / (len(scores) - 1), jnp.asarray(len(scores), scores.dtype)
