"""The optimiser: Levenberg-Marquardt steps on a filter's likelihood, with Fisher's information."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.interface import Filter, State, Stretch
from mljax.model.series import Series
from mljax.numerics.linalg import dot, gram, newton_step, stacked
from mljax.numerics.recursions import each
from mljax.objectives.current_term import ClampFilter
from mljax.objectives.space import Space
from mljax.solvers.uncertainty import box_precision, covariance, determined

# Stop once a step promises less log-likelihood than this: about 0.03 standard errors.
_TOLERANCE = 5e-4
_STEPS_WITHOUT_SPIKE = 6
_MIN_DAMPING = 3e-7
_MAX_DAMPING = 1e2
_DAMPING_OF_PRIORS = 3e3
_DIFFERENCE = 1e-3


class Local(NamedTuple):
    """The likelihood, times any prior, to second order around a position."""

    log_likelihoods: Array  # (samples,)
    gradient: Array
    information: Array


class BySample(NamedTuple):
    """What each sample says there."""

    scores: Array  # (stretches, parameters, samples)
    residuals: Array  # (stretches, samples), standardised

    def joined(self, samples: int) -> tuple[Array, Array]:
        """(parameters, samples) and (samples,)."""
        scores = self.scores.swapaxes(0, 1).reshape(self.scores.shape[1], -1)
        return scores[:, :samples], self.residuals.ravel()[:samples]


class Climb(NamedTuple):
    position: Array
    local: Local
    converged: Array
    samples: BySample | None = None


def _with_prior(log_likelihoods: Array, position: Array, space: Space) -> Array:
    """The first sample has no term of its own, so the log prior takes its place."""
    return log_likelihoods if space.priors is None else log_likelihoods.at[0].add(space.log_prior(position))


def objective(position: Array, space: Space, series: Series, likelihood: Filter) -> Array:
    """The terms of what is maximised: (samples,)."""
    return _with_prior(likelihood.log_likelihoods(space.cell(position), series), position, space)


def _information(space: Space, tail: Array | None, counted: Array, run: tuple, slopes: tuple) -> Array:
    """Fisher's, from the innovations and their variances, and the slopes of those."""
    (innovation, variance), (shift, growth) = run, slopes
    expected = innovations.information(tail)
    # The weights average 1 under the model. Where it is wrong, they keep outliers from counting as samples.
    precision = expected.location * innovations.weight(innovation**2 / variance, tail) / variance
    root = jnp.sqrt(counted)
    scale = growth * (root / variance)[None]
    information = gram(shift * (root * jnp.sqrt(precision))[None]) + gram(scale) * expected.log_variance
    if tail is None:
        return information
    is_tail = space.among(("tail",)).astype(variance.dtype)
    joint = jnp.outer(is_tail, dot(scale, root)) * expected.joint
    return information + joint + joint.T + counted.sum() * expected.tail * jnp.diag(is_tail)


def _local_term(
    position: Array, space: Space, series: Series, likelihood: Filter, weight: Array | None
) -> tuple[Local, BySample]:
    cell, size = space.cell(position), len(position)
    values, directions = space.directions(position)

    def run_stretch(carry: tuple, stretch: Stretch) -> tuple[tuple, tuple]:
        def outputs(inputs: tuple[dict[str, Array], State | None]) -> tuple:
            run = likelihood.resume_for_slopes(cell.replace(**inputs[0]), inputs[1], stretch)
            return run.last, run.log_likelihoods, run.innovation, run.innovation_variance, run.mean_before

        pushed = likelihood.slopes_along(outputs, (values, carry[0]), (directions, carry[1]))
        (state, terms, *run, gates), (slope, *slopes, _) = pushed
        (scores, *slopes), counted = (x[:size] for x in slopes), stretch.series.linked.astype(terms.dtype)
        if stretch.weights is not None:
            terms, counted = terms * stretch.weights, counted * stretch.weights
        information = _information(space, likelihood.tail(cell), counted, tuple(run), tuple(slopes))
        if rows := likelihood.other_scores(cell, space.free, stretch, gates):
            rest = stacked([row * scale for row, scale in zip(rows, space.slopes(position), strict=True)])
            # Added in one piece, the stack would be fused, and each row would compute all the others.
            scores = each(lambda pair: pair[0] + pair[1], (scores, rest))
        gradient = dot(scores, counted)
        return (state, slope), (terms, gradient, information, BySample(scores, run[0] * lax.rsqrt(run[1])))

    state, count = likelihood.blank_state(cell, position.dtype), len(directions[space.free[0]])
    first = state, jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), state)
    weights = likelihood.weights(series, weight)
    terms, gradients, informations, samples = likelihood.over_stretches(run_stretch, first, series, weights)
    return Local(terms.ravel()[: len(series.dt)], gradients.sum(0), informations.sum(0)), samples


def _plus(local: Local, height: Array, gradient: Array, information: Array) -> Local:
    """The first sample has no term of its own, so another term's height takes its place."""
    return Local(
        local.log_likelihoods.at[0].add(height), local.gradient + gradient, local.information + information
    )


@jax.jit(static_argnames="likelihood")
def local_likelihood(
    position: Array, space: Space, series: Series, likelihood: Filter
) -> tuple[Local, BySample]:
    if space.clamped is None:
        local, samples = _local_term(position, space, series, likelihood, space.weight)
    else:
        assert space.weight is not None
        local, samples = _local_term(position, space, series, likelihood, space.weight[0])
        heights, *slopes = _local_term(position, space, space.clamped, ClampFilter(), space.weight[1])[0]
        local = _plus(local, heights.sum(), *slopes)
    return _local_with_prior(local, position, space), samples


def _local_with_prior(local: Local, position: Array, space: Space) -> Local:
    if space.priors is None:
        return local
    height, gradient, curvature = space.prior(position)
    information = jnp.diag(curvature)
    if space.tonic is not None:
        # By differences, since exact slopes of these would take longer to compile than all the rest.
        steps = _DIFFERENCE * jnp.where(space.with_role("midpoint", "reversal"), 10, 1).astype(position.dtype)
        found = jax.vmap(space.violations)(position[None] + jnp.pad(jnp.diag(steps), ((1, 0), (0, 0))))
        here, slopes = found[0], (found[1:] - found[:1]) / steps[:, None]
        height, gradient = height - dot(here, here) / 2, gradient - dot(slopes, here)
        information += gram(slopes)
    return _plus(local, height, gradient, information)


class _Ascent(NamedTuple):
    evaluations: Array
    best: Climb  # its samples is that of the latest trial
    trial: Array
    damping: Array
    promised: Array
    latest_is_best: Array
    hopeless: Array


def _damped_step(local: Local, position: Array, space: Space, damping: Array) -> Array:
    limits = space.step_limits(position, 2.0)
    if not space.by_factors:
        return newton_step(local.information, local.gradient, *limits, damping)
    # Among dozens of parameters, those that the data pin down one by one can still slide far together.
    # Damping by the information's diagonal would stop that, so the priors give the scale, or else the bounds.
    precision, box = space.prior(position)[2], jnp.where(space.upper > space.lower, box_precision(space), 0)
    prior = jnp.diag(_DAMPING_OF_PRIORS * damping * jnp.where(precision > 0, precision, box))
    return newton_step(local.information + prior, local.gradient, *limits, 10 * _MIN_DAMPING)


def _next_trial(state: _Ascent, local: Local, space: Space) -> _Ascent:
    """`local` is at `state.trial`. Keep the better of that and the best so far, and plan a step from it."""
    # Summing differences keeps small gains visible in float32, however long the series.
    gain = (local.log_likelihoods - state.best.local.log_likelihoods).sum()
    better = (state.evaluations == 0) | ((gain > 0) & jnp.isfinite(local.information).all())
    position, local = jax.tree.map(partial(jnp.where, better), (state.trial, local), state.best[:2])
    factor = jnp.where(better, jnp.where(gain > state.promised / 2, 0.2, 1.5), 6).astype(position.dtype)
    damping = jnp.maximum(state.damping * factor, _MIN_DAMPING)
    step = _damped_step(local, position, space, damping)
    promised = dot(step, local.gradient - dot(local.information, step) / 2)
    # Heavy damping alone makes a small promise; it counts only once longer steps have failed.
    flat = (promised < _TOLERANCE) & ((damping < 1e-5) | ~better)
    best = Climb(position, local, flat | (damping > _MAX_DAMPING))
    return _Ascent(
        state.evaluations + 1, best, space.move(position, step), damping, promised, better, state.hopeless
    )


def climb(
    start: Array,
    space: Space,
    series: Series,
    likelihood: Filter,
    steps: int | Array,
    *,
    spikes: Array | None = None,
    by_sample: bool = False,
) -> Climb:
    """Levenberg-Marquardt ascent from `start`, for at most `steps` evaluations.

    `by_sample` may take one more, at the answer. It is in the same loop, so that it is compiled once.
    A series without `spikes` gets only a few steps unless it determines the parameters: there is then no
    maximum worth finding, and a whole batch would wait for the search.
    """

    def climbing(state: _Ascent) -> Array:
        return (state.evaluations < steps) & ~state.best.converged & ~state.hopeless

    def next_trial(state: _Ascent, local: Local) -> _Ascent:
        state = _next_trial(state, local, space)
        if spikes is None:
            return state
        known = determined(state.best.position, covariance(state.best.local.information, space), space).all()
        return state._replace(hopeless=~spikes & ~known & (state.evaluations >= _STEPS_WITHOUT_SPIKE))

    def attempt(state: _Ascent) -> _Ascent:
        if not by_sample:
            return next_trial(state, local_likelihood(state.trial, space, series, likelihood)[0])
        going = climbing(state)
        at = jnp.where(going, state.trial, state.best.position)
        local, samples = local_likelihood(at, space, series, likelihood)
        later = next_trial(state, local)
        converged = jnp.where(going, later.best.converged, state.best.converged)
        best = later.best._replace(converged=converged, samples=samples)
        return later._replace(best=best, latest_is_best=later.latest_is_best | ~going)

    def unfinished(state: _Ascent) -> Array:
        return climbing(state) | (~state.latest_is_best & by_sample)

    shapes = local_likelihood.eval_shape(start, space, series, likelihood)
    local, samples = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    best = Climb(start, local, jnp.array(False), samples if by_sample else None)
    damping = jnp.asarray(1e-3, start.dtype)
    first = _Ascent(
        jnp.zeros((), jnp.int32), best, start, damping, 0 * damping, jnp.array(True), jnp.array(False)
    )
    if isinstance(steps, np.integer) and steps == 1:  # within a caller's own `jit`, where it is known
        return attempt(first).best
    return lax.while_loop(unfinished, attempt, first).best
