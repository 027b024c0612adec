"""Plain NumPy: vectorised over traces and particles, one process per core."""

import numpy as np
from protocol import CELL, DT, U0, coefficients, over_cores, serve


def log_likelihoods(voltages: np.ndarray, particles: int, seed: int) -> np.ndarray:
    rng, traces, variance = np.random.default_rng(seed), len(voltages), DT * CELL["gamma"] ** 2
    base, *rest = coefficients(np, CELL, voltages[:, :-1])
    steps = np.stack([np.diff(voltages) - base, *rest]).transpose(2, 0, 1)[..., None].astype(np.float32)
    gate, total = np.full((traces, particles), U0, np.float32), np.zeros(traces)
    for increment, slope, offset, decay, spread in steps:
        log_weights = (increment - slope * gate) ** 2 * (-0.5 / variance)
        highest = log_weights.max(1, keepdims=True)
        running = np.exp(log_weights - highest).cumsum(1)
        total += highest[:, 0] + np.log(running[:, -1] / particles)
        shift = rng.random((traces, 1), np.float32)
        edges = np.minimum((running / running[:, -1:] * particles + shift).astype(np.int32), particles)
        gate = np.repeat(gate, np.diff(edges, prepend=0).ravel()).reshape(gate.shape)
        scale = np.sqrt(spread * np.maximum(gate * (1 - gate), 0))
        gate = offset + decay * gate + scale * rng.standard_normal(gate.shape, np.float32)
    return total - len(steps) * np.log(2 * np.pi * variance) / 2


if __name__ == "__main__":
    serve(lambda particles: over_cores(log_likelihoods, particles))
