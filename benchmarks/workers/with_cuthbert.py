"""cuthbert's particle filter. Its own CPU resampler is a host callback, so it gets one in pure JAX."""

from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc.particle_filter import build_filter
from jax_devices import filter_over_devices
from protocol import CELL, DT, U0, Filter, coefficients, serve

VARIANCE = DT * CELL["gamma"] ** 2


def systematic(key: Any, logits: Any, positions: Any, n: int) -> tuple[Any, Any, Any]:
    edges = (n * jnp.cumsum(jax.nn.softmax(logits)) + jax.random.uniform(key)).astype(jnp.int32)
    ancestors = jnp.minimum(jnp.cumsum(jnp.zeros(n, jnp.int32).at[edges].add(1, mode="drop")), n - 1)
    return ancestors, jnp.zeros(n), positions[ancestors]


def propagate(key: Any, gate: Any, inputs: Any) -> Any:
    _, _, offset, decay, spread = inputs
    return (
        offset + decay * gate + jnp.sqrt(spread * jnp.maximum(gate * (1 - gate), 0)) * jax.random.normal(key)
    )


def log_potential(before: Any, gate: Any, inputs: Any) -> Any:
    """cuthbert hands over the gate before its move too, and that is the one the increment depends on."""
    return jax.scipy.stats.norm.logpdf(inputs[0], inputs[1] * before, VARIANCE**0.5)


def make_filter(particles: int) -> Filter:
    smc = build_filter(lambda key: jnp.float32(U0), propagate, log_potential, particles, systematic)

    def log_likelihood(key: Any, voltage: Any) -> Any:
        base, *rest = coefficients(jnp, CELL, voltage[:-1])
        first, later = jax.random.split(key)
        states = cuthbert.filter(
            smc, (jnp.diff(voltage) - base, *rest), smc.init_prepare(key=first), key=later
        )
        return states.log_normalizing_constant[-1]

    return filter_over_devices(log_likelihood)


if __name__ == "__main__":
    serve(make_filter)
