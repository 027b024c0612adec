"""Gauss-Newton steps through an ensemble of simulations, for residuals that are noisy and have no gradient.

It minimises |z|^2 + |mean residual|^2 over whitened coordinates z. Each round takes two ensembles. The first
probes in opposite pairs, whose differences stand for the Jacobian. The second tries a few steps.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from mljax.numerics.linalg import dot, solve_positive, unit_diagonal

Seen = TypeVar("Seen")

# (z for each member, a number for each member's noise, key) -> (a row of residuals for each, anything else)
Evaluate = Callable[[Array, Array, Array], tuple[Array, Seen]]

PROBE_LENGTH = 4.0
_FIRST_PROBE_LENGTH = 1.5

# Steps from the probes' mean residual, which is smooth, and from the centre's own, which is exact.
_SMOOTH_DAMPINGS = (0.01, 0.1, 0.6, 4.0)
_EXACT_DAMPINGS = (0.15, 2.0)
_TRIALS = 2 + len(_SMOOTH_DAMPINGS) + len(_EXACT_DAMPINGS)

_AVERAGED_ROUNDS = 3


class _Search(NamedTuple):
    centres: Array  # the last few, latest first
    residual: Array  # the mean at the latest centre
    response: Array  # how far one probe should move the residuals
    stiffness: Array  # J'J, averaged over rounds
    root: Array  # of the precision of the probes
    members: Array  # z to simulate next
    noises: Array


def members_for(dimensions: int) -> int:
    return 2 * max(32, 2 ** (dimensions - 1).bit_length())


def squash(residual: Array) -> Array:
    """Grows ever more slowly beyond 10, so that one wild feature does not hide the rest."""
    return 10 * jnp.arcsinh(residual / 10)


def whitening(precision: Array) -> Array:
    """The matrix that turns z into a step, so that |z|^2 is the step's price under `precision`."""
    scaled, scale = unit_diagonal(precision)
    identity = jnp.eye(len(scale), dtype=scale.dtype)
    return scale[:, None] * solve_triangular(jnp.linalg.cholesky(scaled + 1e-5 * identity).T, identity)


def _directions(pairs: int, dimensions: int, key: Array, dtype: np.dtype) -> Array:
    """Orthonormal columns, from a Hadamard matrix with shuffled columns and random signs."""
    hadamard = np.ones((1, 1))
    while len(hadamard) < pairs:
        hadamard = np.kron(hadamard, [[1, 1], [1, -1]]) / 2**0.5
    order, signs = jax.random.split(key)
    columns = jnp.asarray(hadamard, dtype)[:, jax.random.permutation(order, pairs)[:dimensions]]
    return columns * jax.random.rademacher(signs, (1, dimensions), dtype)


def _plan_probes(state: _Search, length: float | Array, key: Array) -> _Search:
    """Long where the residuals hardly respond, and short where they do."""
    size, dimensions = state.members.shape
    precision = state.stiffness / state.response**2
    root = jnp.linalg.cholesky(precision + jnp.diag(length**-2 + 1e-5 * jnp.diagonal(precision)))
    directions = _directions(size // 2, dimensions, key, root.dtype) * (size / 2 / dimensions) ** 0.5
    probes = solve_triangular(root.T, directions.T).T
    members = state.centres[:1] + jnp.concatenate([probes, -probes])
    return state._replace(root=root, members=members, noises=jnp.arange(size, dtype=jnp.int32) % (size // 2))


def _plan_trials(state: _Search, residuals: Array) -> _Search:
    (size, dimensions), centre = state.members.shape, state.centres[0]
    probes, (up, down) = state.members[: size // 2] - centre[None], jnp.split(residuals, 2)
    slopes, middles = (up - down) / 2, (up + down) / 2
    smooth = middles.mean(0)
    gram, overlap = dot(slopes, slopes.T), dot(probes, probes.T)
    # A pair whose second difference is large says little about the slope.
    doubt = overlap + jnp.diag(((middles - smooth[None]) ** 2).sum(1))

    def step(damping: Array, pull: Array) -> Array:
        matrix = gram + overlap + damping * doubt + 1e-4 * jnp.diag(jnp.diagonal(overlap))
        return centre - dot(solve_positive(matrix, pull[:, None])[:, 0], probes)

    pulls = [dot(slopes, residual) + dot(probes, centre) for residual in (smooth, state.residual)]
    pulls = [pulls[0]] * len(_SMOOTH_DAMPINGS) + [pulls[1]] * len(_EXACT_DAMPINGS)
    steps = jax.vmap(step)(jnp.array(_SMOOTH_DAMPINGS + _EXACT_DAMPINGS, centre.dtype), jnp.stack(pulls))
    luckiest = state.members[jnp.argmin((residuals**2).sum(1) + (state.members**2).sum(1))]
    trials = jnp.concatenate([centre[None], luckiest[None], jnp.nan_to_num(steps)])
    back = dot(dot(state.root, state.root.T), probes.T) * (2 * dimensions / size)  # the probes' inverse
    stiffness = dot(dot(back, gram), back.T)
    return state._replace(
        stiffness=jnp.where(state.stiffness.any(), (state.stiffness + stiffness) / 2, stiffness),
        members=jnp.repeat(trials, size // _TRIALS, axis=0),
        noises=jnp.arange(size, dtype=jnp.int32) % (size // _TRIALS),
    )


def _cost(z: Array, residuals: Array, steadiness: float) -> Array:
    """The squared mean residual, less its bias; and a price on differing from one run to the next."""
    runs = len(residuals)
    spread = residuals.var(0, ddof=1).sum() * (steadiness * (1 - 1 / runs) - 1 / runs)
    return (residuals.mean(0) ** 2).sum() + spread + (z**2).sum()


def _choose(state: _Search, residuals: Array, steadiness: float) -> _Search:
    trials = state.members[:: len(residuals) // _TRIALS]
    residuals = residuals.reshape(_TRIALS, -1, residuals.shape[1])
    costs = jax.vmap(_cost, (0, 0, None))(trials, residuals, steadiness)
    best = jnp.argmin(costs)
    runs = residuals[best]
    # The median, since now and then one run goes wholly astray.
    noise = jnp.median(((runs - runs.mean(0)[None]) ** 2).sum(1))
    return state._replace(
        centres=jnp.concatenate([trials[best][None], state.centres[:-1]]),
        residual=runs.mean(0),
        response=jnp.sqrt(jnp.maximum(jnp.maximum(noise, costs[best] / 10), 1)),
    )


def minimise(
    evaluate: Evaluate[Seen], zero: Array, rounds: Array | int, key: Array, *, steadiness: float
) -> tuple[Array, Array, Seen]:
    """From z = `zero`. Returns the answer, its cost, and what `evaluate` saw there.

    `steadiness` is the price of the residuals' variance, beside that of their mean.
    """
    size, last = members_for(len(zero)), 2 * rounds + 1
    everyone = jnp.arange(size, dtype=jnp.int32)

    def after_start(state: _Search, residuals: Array, key: Array) -> _Search:
        return _plan_probes(state._replace(residual=residuals.mean(0)), _FIRST_PROBE_LENGTH, key)

    def after_probes(state: _Search, residuals: Array, _: Array) -> _Search:
        return _plan_trials(state, residuals)

    def after_trials(state: _Search, residuals: Array, key: Array) -> _Search:
        return _plan_probes(_choose(state, residuals, steadiness), PROBE_LENGTH, key)

    # One loop serves all four kinds of ensemble, so that the simulation is compiled once.
    def advance(count: Array, carry: tuple[_Search, tuple]) -> tuple[_Search, tuple]:
        state, (run_key, plan_key) = carry[0], jax.random.split(jax.random.fold_in(key, count))
        answer, is_last = state.centres.mean(0), count == last
        members = jnp.where(is_last, answer[None], state.members)
        noises = jnp.where(is_last, everyone, state.noises)
        residuals, seen = evaluate(members, noises, run_key)
        residuals = jnp.where(jnp.isfinite(residuals).all(1, keepdims=True), residuals, 10)
        kind = jnp.where(count == 0, 0, 2 - count % 2)
        state = lax.switch(kind, (after_start, after_probes, after_trials), state, residuals, plan_key)
        return state, (answer, _cost(answer, residuals, steadiness), seen)

    members, square, one = jnp.tile(zero, (size, 1)), jnp.outer(zero, zero), jnp.ones((), zero.dtype)
    shapes = jax.eval_shape(evaluate, members, everyone, key)
    residuals, seen = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    state = _Search(members[:_AVERAGED_ROUNDS], residuals[0], one, square, square, members, everyone)
    first = jnp.where(rounds > 0, 0, last)  # without any round, the start is the answer
    return lax.fori_loop(first, last + 1, advance, (state, (zero, one, seen)))[1]
