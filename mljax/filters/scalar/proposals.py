"""How a scalar particle moves and is weighted: the transition, conditional and guided proposals.

The guided proposal is a twisted particle filter. It draws from the model times a Gaussian guess
psi at the likelihood of all later voltages, and its weights correct for the guess exactly.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from mljax.filters import innovations
from mljax.filters.scalar.kalman import gaussian_filter
from mljax.filters.swarm import Proposal
from mljax.numerics.linear_recursions import affine_before, riccati_before
from mljax.numerics.recursions import Pair
from mljax.simulation.steps import Steps


class Twist(NamedTuple):
    """log psi(u) = slope * d - precision * d**2 / 2 with d = u - centre; centring spares float32."""

    centre: Array | float
    precision: Array | float
    slope: Array | float

    def log(self, gate: Array) -> Array:
        distance = gate - self.centre
        return distance * (self.slope - self.precision * distance / 2)


_NO_TWIST = Twist(0.0, 0.0, 0.0)


class Plan(NamedTuple):
    """Everything about each step that is the same for all particles."""

    step: Steps
    weight: Array | None = None  # the proposal divides the voltage noise's variance by this
    twist_before: Twist | None = None
    twist: Twist | None = None


class _Conditional(NamedTuple):
    """The next gate given this one and the voltage increment, if the voltage noise is normal."""

    innovation: Array
    innovation_variance: Array
    regression: Array | float
    mean: Array
    variance: Array


def _condition(step: Steps, gate: Array, weight: Array | None) -> _Conditional:
    variance, lead, rest = step.noise(gate)
    rest = rest if weight is None else rest / weight
    innovation = step.increment - step.loading * gate
    mean = step.offset + step.decay * gate
    if lead is None:
        return _Conditional(innovation, rest, 0.0, mean, variance)
    total = rest + lead**2 * variance
    share = variance / total
    return _Conditional(innovation, total, lead * share, mean + lead * share * innovation, rest * share)


def _twist(
    steps: Steps, before: Array, centre: Array, weight: Array | None, precisions: Pair | None = None
) -> tuple[Twist, Twist]:
    """A backward information filter, with the gate's variance frozen at the Gaussian filter's means.

    The first twist is the second one a sample earlier, or the weights would not be exact. So `precisions`
    that are known come as a pair too.
    """
    given = _condition(steps, before, weight)
    decay = steps.decay - given.regression * steps.loading
    gain = steps.loading / given.innovation_variance
    recursion = gain * steps.loading, decay, given.variance
    precision = precisions[1] if precisions else riccati_before(*recursion, reverse=True)
    carry = decay / (1 + precision * given.variance)
    pull = gain * given.innovation - carry * precision * (given.mean - centre)
    if steps.jacobian_slope is not None:
        pull += steps.jacobian_slope / jnp.maximum(steps.stretch(before), 0.5)
    slope = affine_before(carry, pull, reverse=True)
    earlier = precisions[0] if precisions else gain * steps.loading + decay * carry * precision
    return Twist(before, earlier, carry * slope + pull), Twist(centre, precision, slope)


def make_plan(steps: Steps, proposal: str, tail: Array | None) -> Plan:
    if proposal == "transition" or (proposal == "conditional" and tail is None):
        return Plan(steps)
    rough = gaussian_filter(steps, tail)
    weight = None if tail is None else innovations.guide_weight(rough.standardised() ** 2, tail)
    if proposal == "conditional":
        return Plan(steps, weight)
    assert rough.mean_before is not None
    return Plan(steps, weight, *_twist(steps, rough.mean_before, rough.mean, weight))


def _updated_plan(steps: Steps, nearby: Plan) -> Plan:
    """The centres and precisions take slow recursions, and change little. The slopes must follow the
    parameters: where the voltage pins the gate down, stale ones would steer it many deviations astray.
    """
    if nearby.twist is None or nearby.twist_before is None:
        return nearby._replace(step=steps)
    (before, centre), precisions, _ = cast(list[Pair], zip(nearby.twist_before, nearby.twist, strict=True))
    return Plan(steps, nearby.weight, *_twist(steps, before, centre, nearby.weight, precisions))


def _log_observation(step: Steps, gate: Array, shock: Array) -> tuple[Array, Array]:
    """The squared standardised voltage noise given the gate and its shock, and that noise's variance."""
    _, lead, rest = step.noise(gate)
    residual = step.increment - step.loading * gate - (0 if lead is None else lead * shock)
    return residual**2 * (1 / rest), rest


def _move_blindly(step: Steps, gate: Array, draw: Array, tail: Array | None) -> tuple[Array, Array]:
    shock = jnp.sqrt(step.noise(gate)[0]) * draw
    square, rest = _log_observation(step, gate, shock)
    log_weight = innovations.log_kernel(square, tail) + jnp.log(step.stretch(gate) * lax.rsqrt(rest))
    return step.offset + step.decay * gate + shock, log_weight


def move(plan: Plan, gate: Array, draw: Array, proposal: str, tail: Array | None) -> tuple[Array, Array]:
    """The next gate from a standard normal `draw`, and its log weight less `innovations.log_constant`."""
    step = plan.step
    if proposal == "transition":
        return _move_blindly(step, gate, draw, tail)
    variance, shared, rest = step.noise(gate)
    lead, rest = 0.0 if shared is None else shared, rest if plan.weight is None else rest / plan.weight
    mean, innovation = step.offset + step.decay * gate, step.increment - step.loading * gate
    twist, earlier = plan.twist or _NO_TWIST, plan.twist_before or _NO_TWIST
    # The gate's step, the voltage and the twist are three normal factors. One division serves them all.
    total, slope = rest + lead**2 * variance, twist.slope - twist.precision * (mean - twist.centre)
    scale = 1 / (total + twist.precision * rest * variance)
    moved = (
        mean
        + variance * scale * (lead * innovation + rest * slope)
        + jnp.sqrt(variance * rest * scale) * draw
    )
    gained = total * twist.log(mean) + variance * (rest * twist.slope**2 / 2 + lead * innovation * slope)
    lost = innovation**2 * (1 + twist.precision * variance) / 2
    log_weight = (gained - lost) * scale + jnp.log(step.stretch(gate) ** 2 * scale) / 2 - earlier.log(gate)
    if plan.weight is not None:
        square, _ = _log_observation(step, gate, step.gate_shock(gate, moved))
        log_weight += innovations.log_kernel(square, tail) + (plan.weight * square - jnp.log(plan.weight)) / 2
    return moved, log_weight


def scalar_proposal(steps: Steps, proposal: str, tail: Array | None, guide: Plan | None = None) -> Proposal:
    """The `guide` of nearby parameters saves most of the work. The weights correct for any guide exactly."""

    def move_all(plan: Plan, gates: Array, draws: Array) -> tuple[Array, Array, Array]:
        moved, log_weights = move(plan, gates, draws, proposal, tail)
        return moved, log_weights, moved

    plan = make_plan(steps, proposal, tail) if guide is None else _updated_plan(steps, guide)
    return Proposal(plan, move_all, jnp.zeros_like(steps.increment[0]), steps.observed, tail)
