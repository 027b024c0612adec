"""The general particle filter's proposals: they steer the standard normal noise that drives the state.

Linearised along the Gaussian filter's path, the best steering is linear in the state, and one backward
pass gives it together with the twist psi, a guess at the likelihood of all later voltages. The weights
use the exact model, so the guess costs precision only.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.general.extended_kalman import extended_filter
from mljax.filters.particle import Proposal
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics.linalg import inverse_root, small_dot
from mljax.numerics.recursions import Pair, following, previous
from mljax.simulation import forecast


class Driven(NamedTuple):
    state: Array
    miss: Array  # of the recorded voltage, standardised
    log_density: Array  # of the recorded voltage, less `innovations.log_constant`


class Guide(NamedTuple):
    """log psi(x) = slope . d - d . precision . d / 2, with d = x - centre."""

    centre: Array
    precision: Array
    slope: Array

    def log(self, state: Array) -> Array:
        distance = state - self.centre
        return (distance * (self.slope - small_dot(self.precision, distance) / 2)).sum()


class Steering(NamedTuple):
    """The noise is drawn as shift + feedback . (state - centre) + root' . draw."""

    shift: Array
    feedback: Array
    root: Array


class _Linear(NamedTuple):
    """The next state's distance from its centre, then the miss; and their slopes."""

    value: Array
    by_state: Array
    by_shocks: Array


class Outlook(NamedTuple):
    """Where a state is heading, before any noise."""

    mean: Array
    local: forecast.Linearised
    noise: forecast.Noise


def look_ahead(cell: Cell, scheme: str, substeps: int, interval: forecast.Interval, state: Array) -> Outlook:
    ahead = forecast.mean(cell, state, interval, scheme, substeps)
    local = forecast.linearised(cell, state, ahead, interval.dt, scheme)
    return Outlook(ahead, local, forecast.noise(cell, local, interval.dt, scheme))


def drive(
    cell: Cell,
    tail: Array | None,
    interval: forecast.Interval,
    weight: Array | float,
    outlook: Outlook,
    shocks: Array,
) -> Driven:
    """One step. `shocks[1:]` move the gates, and `shocks[0]` splits the miss between current and amplifier.

    For that split the current noise is taken as normal, with its variance divided by `weight`, and the
    density corrects for that.
    """
    ahead, _, noise = outlook
    wander, measurement = jnp.sqrt(noise.gate_variance) * shocks[1:], forecast.measurement_variance(cell)
    gap = interval.voltage - ahead[0] - (noise.lead * wander).sum()
    total, kick = noise.variance / weight + measurement, gap
    if cell.measurement_noise is not None:
        share = noise.variance / weight / total
        kick = share * gap + jnp.sqrt(share) * cell.measurement_noise * shocks[0]
    log_density = -(gap**2 / total + jnp.log(total)) / 2
    if tail is not None:
        square = kick**2 / noise.variance
        log_density += innovations.log_kernel(square, tail) + (weight * square - jnp.log(weight)) / 2
    moved = jnp.concatenate(
        [(interval.voltage - (gap - kick))[None], ahead[1:] + wander + noise.follow * kick]
    )
    fresh = interval.restart + lax.stop_gradient(jnp.sqrt(interval.restart_variance)) * shocks
    miss, log_density = (jnp.where(interval.linked, x, 0) for x in (gap * lax.rsqrt(total), log_density))
    return Driven(jnp.where(interval.linked, moved, fresh), miss, log_density)


def _linearise(
    step: Callable[[Outlook, Array], Driven], outlook: Outlook, sensitivity: Array, centre: Array
) -> _Linear:
    def outputs(mean: Array, shocks: Array) -> Array:
        driven = step(outlook._replace(mean=mean), shocks)
        return jnp.append(driven.state - centre, driven.miss)

    at = outlook.mean, jnp.zeros_like(centre)
    by_mean, by_shocks = jax.jacfwd(outputs, (0, 1))(*at)
    return _Linear(outputs(*at), small_dot(by_mean, sensitivity), by_shocks)


def _steer(ahead: Pair, linear: _Linear) -> tuple[Pair, Steering]:
    """One step of the backward pass, from the precision and slope of the next twist to this one's."""
    size = len(ahead[1])
    precision = jnp.pad(ahead[0], (0, 1)).at[size, size].set(1)
    slope = jnp.pad(ahead[1], (0, 1)) - small_dot(precision, linear.value)
    weighed = small_dot(linear.by_shocks.T, precision)
    root = inverse_root(jnp.eye(size, dtype=slope.dtype) + small_dot(weighed, linear.by_shocks))
    covariance = small_dot(root.T, root)
    shift = small_dot(covariance, small_dot(linear.by_shocks.T, slope))
    feedback = -small_dot(covariance, small_dot(weighed, linear.by_state))
    steered = linear.by_state + small_dot(linear.by_shocks, feedback)
    # As a sum of positive terms, the precision cannot cancel to below zero in float32.
    before = small_dot(feedback.T, feedback) + small_dot(steered.T, small_dot(precision, steered))
    return (before, small_dot(steered.T, slope)), Steering(shift, feedback, root)


def _plan(linear: _Linear, proposal: str) -> tuple[Pair, Steering]:
    """For each sample, the twist of the state before it, and the steering."""
    samples, size = linear.by_state.shape[::2]
    flat = jnp.zeros((size, size), linear.value.dtype), jnp.zeros(size, linear.value.dtype)
    if proposal == "guided":

        def step_back(ahead: Pair, one: _Linear) -> tuple[Pair, tuple[Pair, Steering]]:
            found = _steer(ahead, one)
            return found[0], found

        return lax.scan(step_back, flat, linear, reverse=True)[1]
    if proposal == "transition":
        linear = jax.tree.map(jnp.zeros_like, linear)
    untwisted = jax.tree.map(lambda x: jnp.broadcast_to(x, (samples, *x.shape)), flat)
    return untwisted, jax.vmap(lambda one: _steer(flat, one)[1])(linear)


def general_proposal(
    cell: Cell, series: Series, scheme: str, substeps: int, tail: Array | None, proposal: str
) -> Proposal:
    """Its `move` gives the shocks too, which SAEM takes as the missing data."""
    steps, rough = forecast.intervals(cell, series), extended_filter(cell, series, scheme, substeps, tail)
    weight = (
        jnp.ones_like(series.dt)
        if tail is None
        else innovations.guide_weight(rough.standardised() ** 2, tail)
    )
    look, step = partial(look_ahead, cell, scheme, substeps), partial(drive, cell, tail)
    centre, before = rough.mean, previous(rough.mean)

    def linearise(interval: forecast.Interval, weight: Array, before: Array, centre: Array) -> _Linear:
        outlook = look(interval, before)
        sensitivity = forecast.sensitivity(outlook.local, scheme, substeps)
        return _linearise(partial(step, interval, weight), outlook, sensitivity, centre)

    linear = jax.vmap(linearise)(steps, weight, before, centre)
    twist, steering = _plan(linear, proposal)
    twists = Guide(before, *twist), Guide(centre, *map(following, twist))

    def move(plan: tuple, state: Array, draw: Array) -> tuple[Array, Array, Array]:
        interval, weight, (shift, feedback, root), twist_before, twist = plan
        shocks = shift + small_dot(feedback, state - twist_before.centre) + small_dot(root.T, draw)
        driven = step(interval, weight, look(interval, state), shocks)
        steered = ((draw - shocks) * (draw + shocks)).sum() / 2 + jnp.log(jnp.diagonal(root)).sum()
        return (
            driven.state,
            driven.log_density + steered + twist.log(driven.state) - twist_before.log(state),
            shocks,
        )

    def move_all(plan: tuple, states: Array, draws: Array) -> tuple[Array, Array, Array]:
        return jax.vmap(partial(move, plan), -1, -1)(states, draws)

    return Proposal((steps, weight, steering, *twists), move_all, centre[0], series.linked, tail)
