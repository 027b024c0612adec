"""Sample paths of the SDE."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from mljax.model import equations
from mljax.model.parameters import Cell, Parameters
from mljax.model.series import Series
from mljax.numerics import noise

MAX_SUBSTEP_MS = 0.01

# The noise counter's column holds the substep; the draws for a whole interval lie beyond any of those.
_STRENGTH_COLUMN = 2**29

State = tuple[Array, Array]
Notes = TypeVar("Notes")


def substeps_for(dt: float, longest: float = MAX_SUBSTEP_MS) -> int:
    return max(1, math.ceil(dt / longest - 1e-3))


def _relaxation(exponent: Array) -> Array:
    """(1 - exp(-x)) / x, by a rational function that is right to third order at 0 and as x grows."""
    return (6 + exponent * (3 + exponent)) / (6 + exponent * (6 + exponent * (3 + exponent)))


def _relax(p: Parameters, start: State, frozen: State, dt: Array, injected: Array) -> tuple[State, Array]:
    """Move without noise, with the conductances and rates of `frozen`; also the gate's variance."""
    voltage, gate = start
    calcium = p.g_Ca * equations.calcium_activation(p, frozen[0])
    potassium = p.g_K * frozen[1]
    inward = p.I + injected - calcium * (voltage - p.V_Ca) - potassium * (voltage - p.V_K)
    drift = (inward - p.g_L * (voltage - p.V_L)) / p.C
    stiffness = jnp.maximum(dt * (calcium + potassium + p.g_L) / p.C, 0)
    steady, rate = equations.gate_kinetics(p, frozen[0])
    closed_gap = dt * rate * _relaxation(dt * rate)
    variance = (
        p.sigma**2 * closed_gap * (2 - closed_gap) * steady * (1 - steady) * frozen[1] * (1 - frozen[1])
    )
    return (voltage + dt * drift * _relaxation(stiffness), gate + closed_gap * (steady - gate)), variance


def substep(
    p: Parameters, state: State, dt: Array, injected: Array, shocks: State, rho: float = 0.0
) -> State:
    """One step of the exponential midpoint rule, which stays stable through a stiff spike."""
    middle, _ = _relax(p, state, state, dt / 2, injected)
    (voltage, gate), variance = _relax(p, state, middle, dt, injected)
    voltage += p.gamma * jnp.sqrt(dt) * shocks[0]
    gate += jnp.sqrt(jnp.maximum(variance, 0)) * shocks[1]
    if rho:
        voltage += rho * jnp.sqrt(dt) * shocks[1]
        gate += rho * jnp.sqrt(dt) * shocks[0]
    # The exact process never reaches 0 or 1. A step that overshoots is reflected, short of rounding.
    margin = jnp.finfo(gate.dtype).eps
    return voltage, jnp.clip(jnp.minimum(jnp.abs(gate), 2 - gate), margin**2, 1 - margin)


def starting_gate(p: Parameters, series: Series) -> Array:
    """The gate that a sweep would start with at each sample: `u0` if known, else the steady state."""
    return jnp.where(series.u0 >= 0, series.u0, equations.gate_kinetics(p, series.voltage)[0])


def observe(
    cell: Cell,
    series: Series,
    key: Array,
    substeps: int,
    watch: Callable[[Notes, Array, Array], Notes],
    notes: Notes,
    rho: float = 0.0,
    used: Array | None = None,
    tail: Array | None = None,
) -> tuple[Notes, State]:
    """`simulate_like`, which also folds `watch(notes, voltage, dt)` over every substep."""

    def interval(carry: tuple[Notes, State], inputs: tuple[Array, ...]) -> tuple[tuple[Notes, State], State]:
        sample, dt, injected, linked, *restart = inputs
        dt = jnp.where(linked, dt, 0)
        strength = 1.0 if tail is None else noise.student_scale(key, sample, _STRENGTH_COLUMN, tail)

        def advance(carry: tuple[Notes, State], column: Array) -> tuple[tuple[Notes, State], None]:
            shocks = (
                noise.normal(key, sample, column, dt.dtype) * strength,
                noise.normal(key, sample, column + 1, dt.dtype),
            )
            length = dt if used is None else jnp.where(column < 2 * used, dt, 0)
            state = substep(cell.params, carry[1], length, injected, shocks, rho)
            return (watch(carry[0], state[0], length), state), None

        (notes, state), _ = lax.scan(advance, carry, jnp.arange(0, 2 * substeps, 2))
        state = jnp.where(linked, state[0], restart[0]), jnp.where(linked, state[1], restart[1])
        return (notes, state), state

    gate = starting_gate(cell.params, series)
    timing = (
        jnp.arange(len(gate)),
        series.dt / (substeps if used is None else used.astype(gate.dtype)),
        cell.gain * series.current,
        series.linked,
    )
    (notes, _), path = lax.scan(
        interval, (notes, (series.voltage[0], gate[0])), (*timing, series.voltage, gate)
    )
    return notes, path


def simulate_like(
    cell: Cell,
    series: Series,
    key: Array,
    substeps: int,
    rho: float = 0.0,
    used: Array | None = None,
    tail: Array | None = None,
) -> State:
    """Voltage and gate at the times of `series`, under its current, each sweep from its first sample.

    With `used`, only that many of the substeps move, so that one batch can hold several sampling steps.
    With a `tail`, the voltage noise's strength is drawn afresh for each interval, so that it is Student-t.
    """
    return observe(cell, series, key, substeps, lambda *_: None, None, rho, used, tail)[1]
