"""What every contestant is asked to do. Needs only NumPy, so that it runs in each one's environment.

A worker is called as `python WORKER.py TASK DATA.npz`, and prints one JSON object.
"""

import json
import os
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

# The paper's cell, with C = 1.
CELL = {
    **{
        "g_L": 0.1,
        "g_Ca": 0.22,
        "g_K": 0.4,
        "gamma": 1.0,
        "V_K": -84.0,
        "phi": 0.04,
        "V_Ca": 120.0,
        "I": 4.5,
    },
    **{"V_L": -60.0, "V1": -1.2, "V2": 18.0, "V3": 2.0, "V4": 30.0, "sigma": 0.03},
}
FREE = tuple(CELL)[:8]
DT, U0 = 0.1, 0.2
TARGET_SD, TARGET_ERROR = 0.05, 0.1
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

Filter = Callable[[np.ndarray, int], np.ndarray]  # (traces, samples) and a seed, to log-likelihoods
Fitter = Callable[[np.ndarray, np.ndarray], np.ndarray]  # traces and starts, to (traces, 8) estimates


def coefficients(xp: Any, p: dict[str, Any], v: Any) -> tuple[Any, ...]:
    """One Euler step from v: dV = base + slope U, and U' = offset + decay U + sqrt(spread U (1 - U)) z."""
    calcium = p["g_Ca"] * (1 + xp.tanh((v - p["V1"]) / p["V2"])) / 2 * (v - p["V_Ca"])
    x = (v - p["V3"]) / p["V4"]
    steady, rate = (1 + xp.tanh(x)) / 2, DT * p["phi"] * xp.cosh(x / 2)
    base = DT * (p["I"] - calcium - p["g_L"] * (v - p["V_L"]))
    spread = 2 * p["sigma"] ** 2 * rate * steady * (1 - steady)
    return base, -DT * p["g_K"] * (v - p["V_K"]), rate * steady, 1 - rate, spread


def over_cores(function: Callable[..., np.ndarray], particles: int) -> Filter:
    """For a single-threaded `function(voltages, particles, seed)`."""
    pool = ProcessPoolExecutor(CORES)

    def run(voltages: np.ndarray, seed: int) -> np.ndarray:
        parts = np.array_split(voltages, min(CORES, len(voltages)))
        jobs = [pool.submit(function, part, particles, seed * CORES + k) for k, part in enumerate(parts)]
        return np.concatenate([job.result() for job in jobs])

    return run


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[np.ndarray, float]:
    begin = time.perf_counter()
    result = np.asarray(function(*arguments))
    return result, time.perf_counter() - begin


def _identical_work(make_filter: Callable[[int], Filter], data: Any) -> dict[str, Any]:
    voltages, run = data["voltages"], make_filter(100)
    _, first = timed(run, voltages, 0)
    runs = [timed(run, voltages, seed) for seed in range(1, 4)]
    seconds = min(seconds for _, seconds in runs)
    ratios = np.exp(np.concatenate([values - data["exact"] for values, _ in runs]))
    return {
        "ns_per_particle_step": seconds / (voltages[:, 1:].size * 100) * 1e9,
        "compile_s": max(first - seconds, 0),
        "likelihood_ratio": ratios.mean(),
        "likelihood_ratio_se": ratios.std() / len(ratios) ** 0.5,
    }


def _precise_likelihood(make_filter: Callable[[int], Filter], data: Any, pilot: int) -> dict[str, Any]:
    """The variance falls as 1 / particles, so a pilot tells how many are needed."""
    copies = np.repeat(data["spiking"][:1], 96, axis=0)
    particles = max(pilot, int(pilot * make_filter(pilot)(copies, 0).var(ddof=1) / TARGET_SD**2))
    run, copies = make_filter(particles), copies[:24]
    run(copies, 1)
    values, seconds = timed(run, copies, 2)
    return {
        "particles": particles,
        "sd": values.std(ddof=1),
        "seconds": seconds / len(copies),
        "mean": values.mean(),
    }


def _accurate_estimate(efforts: Sequence[tuple[str, Fitter]], data: Any) -> dict[str, Any]:
    """The least effort at which the median trace has every parameter within the target; else the greatest."""
    for name, fit in efforts:
        estimates, first = timed(fit, data["spiking"], data["starts"])
        error = np.median(np.abs((estimates - data["maxima"]) / data["se"]).max(1))
        if error <= TARGET_ERROR or name == efforts[-1][0]:
            break
    seconds = timed(fit, data["spiking"], data["starts"])[1]
    return {
        "effort": name,
        "error_se": error,
        "seconds": seconds / len(estimates),
        "compile_s": max(first - seconds, 0),
    }


def serve(
    make_filter: Callable[[int], Filter],
    efforts: Sequence[tuple[str, Fitter]] = (),
    best_filter: tuple[Callable[[int], Filter], int] | None = None,
) -> None:
    """`best_filter` is a better filter than the bootstrap one, with the particles for its pilot."""
    task, data = sys.argv[1], np.load(sys.argv[2])
    if task == "work":
        result = _identical_work(make_filter, data)
    elif task == "likelihood":
        make, pilot = best_filter or (make_filter, 500)
        result = _precise_likelihood(make, data, pilot)
    else:
        result = _accurate_estimate(efforts, data)
    print(json.dumps(result, default=float))
