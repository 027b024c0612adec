"""The general particle filter's proposals: they steer the standard normal noise that drives the state.

Linearised along the Gaussian filter's path, the best steering is linear in the state, and one backward
pass gives it together with the twist psi, a guess at the likelihood of all later voltages. The weights
use the exact model, so the guess costs precision only.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mljax.filters import innovations
from mljax.filters.general.extended_kalman import extended_filter
from mljax.filters.general.shocks import Driven, DrivenModel
from mljax.filters.swarm import Proposal
from mljax.numerics import fused_loops, lanes
from mljax.numerics.linalg import inverse_root, small_dot
from mljax.numerics.linear_recursions import matrix_affine
from mljax.numerics.recursions import Pair, following, previous
from mljax.simulation import forecast


class Steering(NamedTuple):
    """One sample's part of a guide. The noise is drawn as shift + feedback . (state - centre) + root' . draw.

    The step's outcome is the next state's distance from its centre, and then the miss.
    """

    feedback: Array
    root: Array
    precision: Array  # of the twist before the step
    outcome_precision: Array
    steered: Array  # the outcome's slopes in the state, under the feedback
    response: Array  # of the shift, to the twist's slope in the outcome


class Guide(NamedTuple):
    """The part of a proposal that takes slow recursions, and changes little with the parameters."""

    centre: Array
    weight: Array
    steering: Steering


class _Twist(NamedTuple):
    """log psi(x) = slope . d - d . precision . d / 2, with d = x - centre."""

    centre: Array
    precision: Array
    slope: Array

    def log(self, states: Array) -> Array:
        distance = states - self.centre[:, None]
        pull = lanes.times(self.precision[..., None], distance)
        return lanes.total(distance * (self.slope[:, None] - pull / 2))


def _outcome(driven: Driven, centre: Array) -> Array:
    return jnp.concatenate([driven.state - centre, driven.miss[None]])


def _outcome_slopes(model: DrivenModel, interval: forecast.Interval, weight: Array, state: Array) -> Pair:
    """In the state and in the shocks."""
    outlook = model.look_ahead(interval, state)

    def outcome(mean: Array, shocks: Array) -> Array:
        return _outcome(model.drive(interval, weight, outlook._replace(mean=mean), shocks), state)

    by_mean, by_shocks = jax.jacfwd(outcome, (0, 1))(outlook.mean, jnp.zeros_like(state))
    sensitivity = forecast.sensitivity(outlook.local, model.scheme, model.substeps)
    return small_dot(by_mean, sensitivity), by_shocks


def _steer(ahead: Array, by_state: Array, by_shocks: Array) -> Steering:
    """One step of the backward pass, from the precision of the next twist."""
    size = len(ahead)
    precision = jnp.pad(ahead, (0, 1)).at[size, size].set(1)
    weighed = small_dot(by_shocks.T, precision)
    root = inverse_root(jnp.eye(size, dtype=ahead.dtype) + small_dot(weighed, by_shocks))
    covariance = small_dot(root.T, root)
    feedback = -small_dot(covariance, small_dot(weighed, by_state))
    steered = by_state + small_dot(by_shocks, feedback)
    # As a sum of positive terms, the precision cannot cancel to below zero in float32.
    before = small_dot(feedback.T, feedback) + small_dot(steered.T, small_dot(precision, steered))
    return Steering(feedback, root, before, precision, steered, small_dot(covariance, by_shocks.T))


def _steering(by_state: Array, by_shocks: Array, proposal: str) -> Steering:
    flat = jnp.zeros_like(by_state[0, 1:])
    if proposal == "guided":

        def step_back(ahead: Array, slopes: Pair) -> tuple[Array, Steering]:
            found = _steer(ahead, *slopes)
            return found.precision, found

        return fused_loops.scan_back(step_back, flat, (by_state, by_shocks))
    found = jax.vmap(partial(_steer, flat))(by_state, by_shocks * float(proposal != "transition"))
    return found._replace(precision=jnp.zeros_like(found.precision), steered=jnp.zeros_like(found.steered))


def make_guide(model: DrivenModel, proposal: str) -> Guide:
    rough, (cell, series, *_, tail) = extended_filter(*model), model
    square = rough.standardised() ** 2
    weight = jnp.ones_like(square) if tail is None else innovations.guide_weight(square, tail)
    slopes = jax.vmap(partial(_outcome_slopes, model))(
        forecast.intervals(cell, series), weight, previous(rough.mean)
    )
    return Guide(rough.mean, weight, _steering(*slopes, proposal))


def _aim(model: DrivenModel, steps: forecast.Interval, guide: Guide) -> Pair:
    """The slope of the twist before each step, and the step's shift. Unlike the guide, they must follow the
    parameters: where the voltage pins the gates down, stale ones would steer them many deviations astray.
    """
    before, steering, each = previous(guide.centre).T, guide.steering, jax.vmap(small_dot)
    driven = model.drive(steps, guide.weight, model.look_ahead(steps, before), jnp.zeros_like(before))
    pull = -each(steering.outcome_precision, _outcome(driven, guide.centre.T).T)
    back = steering.steered.swapaxes(1, 2)
    slope = matrix_affine(back[..., :-1], each(back, pull), reverse=True)
    return slope, each(steering.response, pull + jnp.pad(following(slope), ((0, 0), (0, 1))))


def guided_proposal(model: DrivenModel, guide: Guide) -> Proposal:
    """The `guide` may be that of nearby parameters. `move` gives the shocks too, SAEM's missing data."""
    steps, (centre, weight, steering) = forecast.intervals(model.cell, model.series), guide
    slope, shift = _aim(model, steps, guide)
    twists = (
        _Twist(previous(centre), steering.precision, slope),
        _Twist(centre, steering.outcome_precision[:, :-1, :-1], following(slope)),
    )
    log_scale = jnp.log(jnp.diagonal(steering.root, axis1=1, axis2=2)).sum(1)

    def move(plan: tuple, states: Array, draws: Array) -> tuple[Array, Array, Array]:
        interval, weight, shift, feedback, root, log_scale, twist_before, twist = plan
        steer = lanes.times(feedback[..., None], states - twist_before.centre[:, None])
        shocks = shift[:, None] + steer + lanes.times(root.T[..., None], draws)
        driven = model.drive(interval, weight, model.look_ahead(interval, states), shocks)
        steered = lanes.total((draws - shocks) * (draws + shocks)) / 2 + log_scale
        twisted = twist.log(driven.state) - twist_before.log(states)
        return driven.state, driven.log_density + steered + twisted, shocks

    plan = steps, weight, shift, steering.feedback, steering.root, log_scale, *twists
    return Proposal(plan, move, centre[0], model.series.linked, model.tail)
