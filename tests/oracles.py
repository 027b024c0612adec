"""Independent answers in NumPy and float64, written from the paper's formulas."""

import numpy as np
from scipy import integrate, special, stats

import mljax

# The turtle estimates, with enough current to fire.
FAST = mljax.TURTLE.replace(I=-64.0)


def coefficients(p, v, u):
    """The two drifts and the gate's diffusion."""
    x = (v - p.V3) / p.V4
    alpha, beta = (p.phi / 2 * np.cosh(x / 2) * (1 + sign * np.tanh(x)) for sign in (1, -1))
    m = (1 + np.tanh((v - p.V1) / p.V2)) / 2
    f = (-p.g_Ca * m * (v - p.V_Ca) - p.g_K * u * (v - p.V_K) - p.g_L * (v - p.V_L) + p.I) / p.C
    return f, alpha * (1 - u) - beta * u, p.sigma * np.sqrt(2 * alpha * beta / (alpha + beta) * u * (1 - u))


def solve_without_noise(p, times, v0, u0):
    def drift(_, state):
        return coefficients(p, *state)[:2]

    return integrate.solve_ivp(drift, (0, times[-1]), [v0, u0], t_eval=times, rtol=1e-11, atol=1e-12).y


def euler_density(p, dt, rho, v, u, v_next, u_next):
    f, b, s = coefficients(p, v, u)
    dv, du = v_next - v - dt * f, u_next - u - dt * b
    var_v, var_u, covariance = dt * (p.gamma**2 + rho**2), dt * (s**2 + rho**2), dt * rho * (p.gamma + s)
    determinant = var_v * var_u - covariance**2
    form = (var_u * dv**2 - 2 * covariance * dv * du + var_v * du**2) / determinant
    return np.exp(-form / 2) / (2 * np.pi * np.sqrt(determinant))


def step_density(steps, i, tail, u, u_next):
    """Of one of mljax's own steps, to check the filters on schemes that have no other formula."""
    s = {name: float(values[i]) for name, values in steps._asdict().items() if values is not None}
    shock = u_next - s["offset"] - s["decay"] * u
    residual = s["increment"] - s["loading"] * u - s["lead"] * shock
    noise = stats.norm if tail is None else stats.t(1 / tail)
    voltage = noise.pdf(residual / s["variance"] ** 0.5) / s["variance"] ** 0.5
    gate = stats.norm.pdf(shock, scale=np.sqrt(s["spread"] * u * (1 - u)))
    return voltage * gate * (s["jacobian"] + s["jacobian_slope"] * u)


def grid_filter(density, samples, u0, points=300):
    """The log-likelihood, and the gate's filtered and smoothed (mean, sd) from sample 1 on.

    `density(i, u, u_next)` is the joint density of sample i's voltage and gate.
    """
    grid = (np.arange(points) + 0.5) / points
    kernels = [density(i, grid[:, None], grid[None]) / points for i in range(2, samples)]
    forward, total = [density(1, u0, grid) / points], 0.0
    for kernel in kernels:
        total += np.log(forward[-1].sum())
        forward.append(forward[-1] / forward[-1].sum() @ kernel)
    backward = [np.ones(points)]
    for kernel in reversed(kernels):
        backward.append(kernel @ backward[-1] / backward[-1].sum())

    def moments(weights):
        weights = weights / weights.sum(1, keepdims=True)
        mean = weights @ grid
        return mean, np.sqrt(weights @ grid**2 - mean**2)

    filtered = np.array(forward)
    return total + np.log(forward[-1].sum()), moments(filtered), moments(filtered * np.array(backward[::-1]))


def euler_grid(p, voltage, dt, u0, rho=0.0):
    dt = np.broadcast_to(dt, len(voltage) - 1)

    def density(i, u, u_next):
        return euler_density(p, dt[i - 1], rho, float(voltage[i - 1]), u, float(voltage[i]), u_next)

    return grid_filter(density, len(voltage), u0)


def hessian(function, x, steps):
    """By central differences."""
    moves = np.diag(steps)

    def entry(a, b):
        return function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b)

    upper = np.array(
        [[entry(a, b) if i <= j else 0 for j, b in enumerate(moves)] for i, a in enumerate(moves)]
    )
    return (upper + np.triu(upper, 1).T) / (4 * np.outer(steps, steps))


def simulate_independently(p, traces, duration, dt=0.1, freedom=None, seed=0, substeps=10):
    """Voltages, (traces, samples), by Euler-Maruyama. With `freedom`, each interval's noise is Student-t."""
    rng, step = np.random.default_rng(seed), dt / substeps
    v, u = np.full(traces, -26.0), np.full(traces, 0.2)
    kept = [v]
    for _ in range(round(duration / dt)):
        strength = 1 if freedom is None else np.sqrt(freedom / rng.chisquare(freedom, traces))
        for shocks in rng.normal(0, step**0.5, (substeps, 2, traces)):
            f, b, s = coefficients(p, v, u)
            v, u = (
                v + step * f + p.gamma * strength * shocks[0],
                np.clip(u + step * b + s * shocks[1], 1e-6, 1),
            )
        kept.append(v)
    return np.array(kept).T


def squid_rates(v):
    """Opening and closing rates of m, h and n, as Hodgkin & Huxley (1952) print them, with rest at -65 mV."""
    d = v + 65
    opening = 1 / special.exprel((25 - d) / 10), 0.07 * np.exp(-d / 20), 0.1 / special.exprel((10 - d) / 10)
    closing = 4 * np.exp(-d / 18), 1 / (np.exp((30 - d) / 10) + 1), 0.125 * np.exp(-d / 80)
    return np.array(opening), np.array(closing)


def squid_coefficients(p, state):
    """The drift and the diffusion of (V, m, h, n)."""
    (v, m, h, n), gates = state, state[1:]
    a, b = squid_rates(v)
    current = (
        p["g_Na"] * m**3 * h * (v - p["V_Na"]) + p["g_K"] * n**4 * (v - p["V_K"]) + p["g_L"] * (v - p["V_L"])
    )
    spread = p["sigma"] * np.sqrt(2 * a * b / (a + b) * np.abs(gates * (1 - gates)))
    return np.array([(p["I"] - current) / p["C"], *(a * (1 - gates) - b * gates)]), np.array(
        [p["gamma"] + 0 * v, *spread]
    )


def simulate_squid(p, traces, duration=150, dt=0.05, substeps=10, seed=0):
    """Voltages, (traces, samples), by Heun's method. The values in `p` may differ between traces."""
    rng, step = np.random.default_rng(seed), dt / substeps
    a, b = squid_rates(np.full(traces, -65.0))
    state = np.array([np.full(traces, -65.0), *(a / (a + b))])
    kept = [state[0]]
    for _ in range(round(duration / dt)):
        for shocks in rng.normal(0, step**0.5, (substeps, 4, traces)):
            drift, diffusion = squid_coefficients(p, state)
            ahead = state + step * drift + diffusion * shocks
            state = ahead + step * (squid_coefficients(p, ahead)[0] - drift) / 2
        kept.append(state[0])
    return np.array(kept).T
