"""The bootstrap filter in Numba as one would write it in C, with mljax's own tricks.

Numba vectorises neither `exp`, `log` nor its random numbers. So here they are written out, in float32.
"""

import math

import numpy as np
from numba import njit, prange
from numpy import float32, int32, uint32
from protocol import CELL, DT, U0, Filter, coefficients, serve

inline = njit(fastmath=True, error_model="numpy", inline="always")
kernel = njit(fastmath=True, error_model="numpy")

PRECISION = 0.5 / (DT * CELL["gamma"] ** 2)
VECTOR = 16
ONE, HALF, LOG_2 = float32(1), float32(0.5), float32(math.log(2))

# Highest power first. Numba freezes these arrays, so that loops over them unroll.
EXP = np.array([1 / math.factorial(k) for k in range(5, -1, -1)], float32)
ATANH = np.array([2 / k for k in (7, 5, 3, 1)], float32)
QUANTILE = np.array(
    [
        *(0.0010769449, -0.00165256315, -0.00519437539, 0.0126007911, 0.00113445582),
        *(-0.0345103015, 0.0564735186, -0.0346137334, -0.0560556087, 1.69475634, 3.23349475),
    ],
    float32,
)


@inline
def polynomial(terms: np.ndarray, x: float32) -> float32:
    total = float32(0)
    for k in range(len(terms)):
        total = total * x + terms[k]
    return total


@inline
def exp(x: float32) -> float32:
    x = max(x, float32(-80))
    power = np.floor(x / LOG_2 + HALF)
    return polynomial(EXP, x - power * LOG_2) * int32((int32(power) + 127) << 23).view(float32)


@inline
def log(x: float32) -> float32:
    bits = float32(x).view(int32)
    power = int32(int32(bits - 0x3F3504F3) >> 23)  # less the bits of sqrt(1 / 2)
    rest = int32(bits - (power << 23)).view(float32)
    ratio = (rest - ONE) / (rest + ONE)
    return float32(power) * LOG_2 + ratio * polynomial(ATANH, ratio * ratio)


@inline
def mix(left: uint32, right: uint32, shift: int) -> tuple[uint32, uint32]:
    left = uint32(left + right)
    return left, uint32(uint32(right << shift) ^ uint32(right >> (32 - shift)) ^ left)


@inline
def four_rounds(left: uint32, right: uint32, a: int, b: int, c: int, d: int) -> tuple[uint32, uint32]:
    left, right = mix(left, right, a)
    left, right = mix(left, right, b)
    left, right = mix(left, right, c)
    return mix(left, right, d)


@inline
def uniform(key: uint32, row: int, column: int) -> float32:
    """13 rounds of Threefry-2x32."""
    parity = uint32(key ^ 0x1BD11BDA)
    left, right = four_rounds(uint32(row + key), uint32(column), 13, 15, 26, 6)
    left, right = four_rounds(left, uint32(right + parity + 1), 17, 29, 16, 24)
    left, right = four_rounds(uint32(left + parity), uint32(right + key + 2), 13, 15, 26, 6)
    return (float32(int32(uint32(left + key + right + 3) >> 9)) + HALF) * float32(2.0**-23)


@kernel
def weigh(gate: np.ndarray, increment: float32, slope: float32, weights: np.ndarray) -> float32:
    """Returns the least squared residual, which the weights are relative to."""
    least = int32(2**31 - 1)
    for k in range(len(gate)):
        residual = increment - slope * gate[k]
        weights[k] = residual * residual
        least = min(least, float32(weights[k]).view(int32))  # positive floats are ordered as their bits are
    square = int32(least).view(float32)
    for k in range(len(gate)):
        weights[k] = exp(float32(PRECISION) * (square - weights[k]))
    return square


@kernel
def resample(
    gate: np.ndarray, weights: np.ndarray, shift: float32, marks: np.ndarray, out: np.ndarray
) -> float:
    """Systematic, without a branch. Returns the mean weight."""
    count, mass = len(weights), weights.sum()
    scale, total, parent = float32(count) / mass, shift, uint32(0)
    marks[:] = 0
    for k in range(count - 1):
        total += weights[k] * scale
        marks[uint32(total)] = k + 1
    for k in range(count):
        parent = max(parent, marks[k])
        out[k] = gate[parent]
    return mass / count


@kernel
def move(chosen: np.ndarray, step: np.ndarray, key: uint32, row: int, gate: np.ndarray) -> None:
    offset, decay, spread = step[2], step[3], step[4]
    for k in range(len(gate)):
        p, u = uniform(key, row, k), chosen[k]
        distance = np.sqrt(float32(3) - log(float32(4) * p * (ONE - p))) - float32(3)
        draw = (p + p - ONE) * polynomial(QUANTILE, distance)
        gate[k] = offset + decay * u + np.sqrt(spread * max(u * (ONE - u), float32(0))) * draw


@kernel
def run_filter(steps: np.ndarray, count: int, key: uint32) -> float:
    width = count + -count % VECTOR
    gate, chosen, weights = np.full(width, U0, float32), np.full(width, U0, float32), np.empty(width, float32)
    marks, total = np.empty(count + 2, uint32), 0.0
    for i in range(len(steps)):
        least = weigh(gate, steps[i, 0], steps[i, 1], weights)
        total += math.log(resample(gate, weights[:count], uniform(key, i, width), marks, chosen))
        total -= PRECISION * least
        move(chosen, steps[i], key, i, gate)
    return total + len(steps) * math.log(PRECISION / math.pi) / 2


@njit(parallel=True)
def log_likelihoods(steps: np.ndarray, count: int, keys: np.ndarray) -> np.ndarray:
    totals = np.empty(len(steps))
    for r in prange(len(steps)):
        totals[r] = run_filter(steps[r], count, keys[r])
    return totals


def make_filter(particles: int) -> Filter:
    def run(voltages: np.ndarray, seed: int) -> np.ndarray:
        voltages = voltages.astype(float32)
        base, *rest = coefficients(np, CELL, voltages[:, :-1])
        keys = np.random.default_rng(seed).integers(2**32, size=len(voltages), dtype=uint32)
        return log_likelihoods(np.stack([np.diff(voltages) - base, *rest], axis=2), particles, keys)

    return run


if __name__ == "__main__":
    serve(make_filter)
