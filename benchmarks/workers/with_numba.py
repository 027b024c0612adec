"""Hand-written Numba, parallel over traces: a bootstrap filter, and SAEM with the non-centred step."""

import math
from typing import Any

import numpy as np
from numba import njit, prange
from numba.typed import List
from protocol import CELL, DT, FREE, U0, Filter, Fitter, serve

V_L, V1, V2, V3, V4, SIGMA = (CELL[name] for name in ("V_L", "V1", "V2", "V3", "V4", "sigma"))


# Without NumPy's error model every division is checked for zero, and no loop that divides is vectorised.
kernel = njit(fastmath=True, error_model="numpy")


@kernel
def shapes(v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x = (v - V3) / V4
    return (1 + np.tanh((v - V1) / V2)) / 2, (1 + np.tanh(x)) / 2, DT * np.cosh(x / 2)


@kernel
def weigh(gate: np.ndarray, increment: float, slope: float, precision: float, totals: np.ndarray) -> float:
    """Leaves the running sum of the weights in `totals`. Returns the logarithm of their mean."""
    for k in range(len(gate)):
        totals[k] = -precision * (increment - slope * gate[k]) ** 2
    highest, mass = totals[0], 0.0
    for k in range(len(gate)):
        highest = max(highest, totals[k])
    for k in range(len(gate)):
        mass += math.exp(totals[k] - highest)
        totals[k] = mass
    return highest + math.log(mass / len(gate))


@kernel
def resample(totals: np.ndarray, uniform: float, parent: np.ndarray) -> None:
    """Systematic. Each particle marks where its offspring end, which spares a search's branches."""
    count = len(totals)
    scale = count / totals[-1]
    parent[:] = 0
    for k in range(count - 1):
        parent[np.uint32(totals[k] * scale + uniform)] = k + 1
    for k in range(1, count):
        parent[k] = max(parent[k], parent[k - 1])


@kernel
def run_filter(
    v: np.ndarray,
    curves: Any,
    theta: np.ndarray,
    count: int,
    rng: Any,
    gates: np.ndarray,
    parents: np.ndarray,
) -> float:
    """Leaves each step's particles and their ancestors in `gates` and `parents`, if they have the rows."""
    g_l, g_ca, g_k, gamma, v_k, phi, v_ca, current = theta
    calcium, steady, unit_rate = curves
    gate, chosen, totals, draws = np.full(count, U0), np.empty(count), np.empty(count), np.empty(count)
    precision, total, parent = 0.5 / (DT * gamma**2), 0.0, np.empty(count + 2, np.uint32)
    for i in range(len(v) - 1):
        increment = v[i + 1] - v[i] - DT * (current - g_ca * calcium[i] * (v[i] - v_ca) - g_l * (v[i] - V_L))
        total += weigh(gate, increment, -DT * g_k * (v[i] - v_k), precision, totals)
        resample(totals, rng.random(), parent)
        for k in range(count):
            chosen[k] = gate[parent[k]]
        if len(gates):
            for k in range(count):
                gates[i, k], parents[i, k] = chosen[k], parent[k]
        for k in range(count):
            draws[k] = rng.standard_normal()
        rate, target = phi * unit_rate[i], steady[i]
        spread = 2 * SIGMA**2 * rate * target * (1 - target)
        for k in range(count):
            u = chosen[k]
            gate[k] = u + rate * (target - u) + math.sqrt(spread * max(u * (1 - u), 0.0)) * draws[k]
    return total + (len(v) - 1) * math.log(precision / math.pi) / 2


@njit(parallel=True)
def log_likelihoods(voltages: np.ndarray, theta: np.ndarray, count: int, rngs: Any) -> np.ndarray:
    totals = np.empty(len(voltages))
    for r in prange(len(voltages)):
        v, nothing = voltages[r], np.empty((0, 0))
        totals[r] = run_filter(
            v, shapes(v), theta, count, rngs[np.int64(r)], nothing, np.empty((0, 0), np.int32)
        )
    return totals


@kernel
def statistics(v: np.ndarray, curves: Any, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Products of Appendix B's six columns, the column for log(phi), and the response."""
    calcium, steady, unit_rate = curves
    products, sensitivity, log_phi = np.zeros((8, 8)), 0.0, math.log(theta[5])
    for i in range(len(u)):
        column = -theta[2] * (v[i] - theta[4]) * sensitivity
        response = (v[i + 1] - v[i]) / DT + column * log_phi
        row = (-v[i], -calcium[i] * v[i], -u[i] * v[i], u[i], 1.0, calcium[i], column, response)
        for a in range(8):
            for b in range(8):
                products[a, b] += row[a] * row[b]
        if i + 1 < len(u):
            rate = theta[5] * unit_rate[i]
            drift = rate * (steady[i] - u[i])
            shock = u[i + 1] - u[i] - drift
            sensitivity = (
                (1 - rate + shock * (0.5 - u[i]) / (u[i] * (1 - u[i]))) * sensitivity + drift + shock / 2
            )
    return products


@njit
def maximise(products: np.ndarray, phi: float, samples: int) -> np.ndarray:
    beta = np.linalg.solve(products[:7, :7], products[:7, 7].copy())
    beta[6] = min(max(beta[6], math.log(phi) - 0.3), math.log(phi) + 0.3)
    beta[:6] = np.linalg.solve(products[:6, :6], products[:6, 7] - products[:6, 6] * beta[6])
    full = np.append(beta, -1.0)
    gamma = math.sqrt(DT * (full @ (products @ full)) / samples)
    return np.array(
        [
            beta[0],
            beta[1],
            beta[2],
            gamma,
            beta[3] / beta[2],
            math.exp(beta[6]),
            beta[5] / beta[1],
            beta[4] - beta[0] * V_L,
        ]
    )


@njit
def saem(v: np.ndarray, theta: np.ndarray, iterations: int, most: int, rng: Any) -> np.ndarray:
    n, curves, products = len(v) - 1, shapes(v), np.zeros((8, 8))
    gates, parents, path = np.empty((n, most)), np.empty((n, most), np.int32), np.empty(n)
    for m in range(1, iterations + 1):
        count = min(10 * m, most)
        run_filter(v, curves, theta, count, rng, gates, parents)
        slot = rng.integers(0, count)
        for i in range(n - 1, -1, -1):
            path[i], slot = gates[i, slot], parents[i, slot]
        products += max(m - 10, 1) ** -0.9 * (statistics(v, curves, theta, path) - products)
        theta = maximise(products, theta[5], n)
    return theta


@njit(parallel=True)
def estimates(voltages: np.ndarray, starts: np.ndarray, iterations: int, rngs: Any) -> np.ndarray:
    found = np.empty_like(starts)
    for r in prange(len(voltages)):
        found[r] = saem(voltages[r], starts[r].copy(), iterations, 100, rngs[np.int64(r)])
    return found


def generators(seed: int, count: int) -> Any:
    return List(np.random.default_rng(seed).spawn(count))


def make_filter(particles: int) -> Filter:
    theta = np.array([CELL[name] for name in FREE])
    return lambda voltages, seed: log_likelihoods(voltages, theta, particles, generators(seed, len(voltages)))


def make_fitter(iterations: int) -> Fitter:
    return lambda voltages, starts: estimates(voltages, starts, iterations, generators(0, len(voltages)))


if __name__ == "__main__":
    serve(make_filter, [(f"{count} iterations", make_fitter(count)) for count in (15, 20, 30, 50, 100, 200)])
