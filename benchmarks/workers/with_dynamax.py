"""dynamax's extended Kalman filter, asked for nothing but the likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter
from gaussian_task import DT, FIRST_GATES, NOISE_MV, V_L, serve

TINY = 1e-14


def exponential_linear(x: Any) -> Any:
    near = jnp.abs(x) < 0.05
    return jnp.where(near, 1 + x / 2 + x**2 / 12, x / jnp.where(near, 1, 1 - jnp.exp(-x)))


def euler_step(p: dict[str, Any], state: Any) -> Any:
    v, m, h, n = state
    outward = p["g_Na"] * m**3 * h * (v - p["V_Na"]) + p["g_K"] * n**4 * (v - p["V_K"]) + p["g_L"] * (v - V_L)
    drift = [
        p["I"] - outward,
        exponential_linear((v + 40) / 10) * (1 - m) - 4 * jnp.exp(-(v + 65) / 18) * m,
        0.07 * jnp.exp(-(v + 65) / 20) * (1 - h) - jax.nn.sigmoid((v + 35) / 10) * h,
        0.1 * exponential_linear((v + 55) / 10) * (1 - n) - 0.125 * jnp.exp(-(v + 65) / 80) * n,
    ]
    return state + DT * jnp.stack(drift)


def log_likelihood(p: dict[str, Any], voltage: Any) -> Any:
    """Of the later samples, given the first. dynamax begins with an update, so one step is taken here."""
    first = jnp.array([voltage[0], *FIRST_GATES.values()])
    noise = jnp.diag(jnp.array([p["gamma"] ** 2 * DT, TINY, TINY, TINY]))
    moved = jax.jacfwd(euler_step, 1)(p, first)[:, 0] * NOISE_MV
    model = ParamsNLGSSM(
        initial_mean=euler_step(p, first),
        initial_covariance=jnp.outer(moved, moved) + noise,
        dynamics_function=lambda state: euler_step(p, state),
        dynamics_covariance=noise,
        emission_function=lambda state: state[:1],
        emission_covariance=jnp.array([[NOISE_MV**2]]),
    )
    return extended_kalman_filter(model, voltage[1:, None], output_fields=[]).marginal_loglik


if __name__ == "__main__":
    serve(log_likelihood)
