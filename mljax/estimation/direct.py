"""Direct maximisation of the Gaussian filter's likelihood, by damped Fisher scoring."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.estimation.space import Space
from mljax.filters import innovations
from mljax.filters.likelihood import Likelihood, run_filter
from mljax.model.series import Series
from mljax.numerics.linalg import dot, newton_step

# Stop once a step promises less log-likelihood than this: about 0.03 standard errors.
_TOLERANCE = 5e-4
_STEPS_WITHOUT_SPIKE = 6
_MIN_DAMPING = 3e-7
_MAX_DAMPING = 1e2


class Local(NamedTuple):
    """The likelihood, times any prior, to second order around a position."""

    log_likelihoods: Array  # (samples,)
    gradient: Array
    information: Array
    scores: Array  # (parameters, samples)
    residuals: Array  # standardised


class Climb(NamedTuple):
    position: Array
    local: Local
    converged: Array


def _with_prior(log_likelihoods: Array, position: Array, space: Space) -> Array:
    """The first sample has no term of its own, so the log prior takes its place."""
    return log_likelihoods if space.priors is None else log_likelihoods.at[0].add(space.prior(position)[0])


def objective(position: Array, space: Space, series: Series, likelihood: Likelihood) -> Array:
    """The terms of what is maximised: (samples,)."""
    return _with_prior(run_filter(space.cell(position), series, likelihood).log_likelihoods, position, space)


@jax.jit(static_argnames="likelihood")
def local_likelihood(position: Array, space: Space, series: Series, likelihood: Likelihood) -> Local:
    def outputs(position: Array) -> tuple[Array, Array, Array]:
        run = run_filter(space.cell(position), series, likelihood)
        return run.log_likelihoods, run.innovation, run.innovation_variance

    def push(direction: Array) -> tuple:
        return jax.jvp(outputs, (position,), (direction,))

    directions = jnp.eye(len(position), dtype=position.dtype)
    (terms, innovation, variance), (scores, shift, growth) = jax.vmap(push, out_axes=(None, 0))(directions)
    tail = likelihood.tail(space.cell(position))
    expected = innovations.information(tail)
    # The weights average 1 under the model. Where it is wrong, they keep outliers from counting as evidence.
    precision = expected.location * innovations.weight(innovation**2 / variance, tail) / variance
    location = shift * jnp.sqrt(precision)[None]
    scale = growth / variance[None] * series.linked.astype(variance.dtype)[None]
    information = dot(location, location.T) + dot(scale, scale.T) * expected.log_variance
    if tail is not None:
        is_tail = space.among(("tail",)).astype(variance.dtype)
        joint = jnp.outer(is_tail, scale.sum(1)) * expected.joint
        alone = series.linked.sum(dtype=variance.dtype) * expected.tail
        information += joint + joint.T + alone * jnp.diag(is_tail)
    gradient, information = scores.sum(1), likelihood.sample_weight * information
    if space.priors is not None:
        _, slope, curvature = space.prior(position)
        gradient, information = gradient + slope, information + jnp.diag(curvature)
    return Local(
        _with_prior(terms, position, space), gradient, information, scores, innovation * lax.rsqrt(variance)
    )


def step_budget(steps: int, spikes: Array) -> Array:
    """Without a spike there is no maximum worth finding, and a whole batch would wait for the search."""
    return jnp.where(spikes, steps, _STEPS_WITHOUT_SPIKE)


def climb(start: Array, space: Space, series: Series, likelihood: Likelihood, steps: int | Array) -> Climb:
    """Levenberg-Marquardt ascent from `start`, for at most `steps` evaluations."""

    def attempt(state: tuple) -> tuple:
        count, best, trial, damping, promised = state
        local = local_likelihood(trial, space, series, likelihood)
        # Summing differences keeps small gains visible in float32, however long the series.
        gain = (local.log_likelihoods - best.local.log_likelihoods).sum()
        better = (count == 0) | ((gain > 0) & jnp.isfinite(local.information).all())
        position, local = jax.tree.map(lambda new, old: jnp.where(better, new, old), (trial, local), best[:2])
        factor = jnp.where(better, jnp.where(gain > promised / 2, 0.2, 1.5), 6).astype(damping.dtype)
        damping = jnp.maximum(damping * factor, _MIN_DAMPING)
        step = newton_step(local.information, local.gradient, *space.step_limits(position, 2.0), damping)
        promised = dot(step, local.gradient - dot(local.information, step) / 2)
        # Heavy damping alone makes a small promise; it counts only once longer steps have failed.
        flat = (promised < _TOLERANCE) & ((damping < 1e-5) | ~better)
        settled = flat | (damping > _MAX_DAMPING)
        return count + 1, Climb(position, local, settled), space.move(position, step), damping, promised

    def unfinished(state: tuple) -> Array:
        return (state[0] < steps) & ~state[1].converged

    samples = jnp.zeros_like(series.voltage)
    blank = Local(samples, jnp.zeros_like(start), jnp.outer(start, start), jnp.outer(start, samples), samples)
    damping = jnp.asarray(1e-3, start.dtype)
    state = jnp.zeros((), jnp.int32), Climb(start, blank, jnp.array(False)), start, damping, 0 * damping
    return lax.while_loop(unfinished, attempt, state)[1]
