"""Equation (1) of Ditlevsen & Samson (2014). Voltages are in mV and rates in 1/ms.

dV = voltage_drift dt + gamma dB'
dU = gate_drift dt + gate_diffusion dB
"""

import jax.numpy as jnp
from jax import Array

from mljax.model.parameters import Parameters

# Beyond this the gate is already shut or open to 1e-15, and derivatives would overflow float32.
_MAX_EXPONENT = 9.0


def calcium_activation(p: Parameters, voltage: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh((voltage - p.V1) / p.V2)


def gate_kinetics(p: Parameters, voltage: Array) -> tuple[Array, Array]:
    """The gate's steady state alpha / (alpha + beta), and its rate alpha + beta."""
    growth = jnp.exp(jnp.clip((voltage - p.V3) / (2 * p.V4), -_MAX_EXPONENT, _MAX_EXPONENT))
    return growth**4 / (1 + growth**4), p.phi * (growth + 1 / growth) / 2


def calcium_current(p: Parameters, voltage: Array) -> Array:
    return p.g_Ca * calcium_activation(p, voltage) * (voltage - p.V_Ca)


def potassium_current(p: Parameters, voltage: Array, gate: Array | float) -> Array:
    return p.g_K * gate * (voltage - p.V_K)


def voltage_drift_terms(p: Parameters, voltage: Array, injected: Array | float) -> tuple[Array, Array]:
    """The voltage drift is the first of these plus the second times the gate."""
    inward = p.I + injected - calcium_current(p, voltage) - p.g_L * (voltage - p.V_L)
    return inward / p.C, -potassium_current(p, voltage, 1.0) / p.C


def voltage_drift(p: Parameters, voltage: Array, gate: Array, injected: Array | float = 0.0) -> Array:
    base, slope = voltage_drift_terms(p, voltage, injected)
    return base + slope * gate


def gate_drift(p: Parameters, voltage: Array, gate: Array) -> Array:
    steady, rate = gate_kinetics(p, voltage)
    return rate * (steady - gate)


def gate_diffusion(p: Parameters, voltage: Array, gate: Array) -> Array:
    steady, rate = gate_kinetics(p, voltage)
    return p.sigma * jnp.sqrt(2 * rate * steady * (1 - steady) * gate * (1 - gate))
