"""The time of a joint fit, beside that of fitting its cells one by one, and with ten times the cells."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from launcher import measured

import mljax

USUAL = {"g_K": 0.4, "g_Ca": 0.22, "phi": 0.04}
CELLS = 5


def _experiment(animals: int) -> tuple[list[mljax.Trace], dict[str, np.ndarray]]:
    rng, animal = np.random.default_rng(0), np.arange(animals).repeat(CELLS)
    logs = rng.normal(0, 0.08, (animals, 3))[animal] + rng.normal(0, 0.1, (len(animal), 3))
    logs[:, 0] += 0.3 * (animal % 2)
    cells = [dict(zip(USUAL, row, strict=True), I=5.5) for row in np.exp(logs) * list(USUAL.values())]
    traces = [
        mljax.Trace(mljax.simulate(one, duration=200, seed=k).voltage, 0.1) for k, one in enumerate(cells)
    ]
    return traces, {"animal": animal, "treated": animal % 2}


def _seconds(work: Callable[[], object]) -> float:
    begin = time.perf_counter()
    work()
    return time.perf_counter() - begin


def _jointly(traces: list[mljax.Trace], table: dict[str, np.ndarray]) -> float:
    begin = time.perf_counter()
    assert mljax.population(traces, table, by="treated", within="animal", vary=list(USUAL)).status == "ok"
    return time.perf_counter() - begin


def _times() -> tuple[float, float, float]:
    """The usual size runs before the large one and after it, so that drift hits both."""
    usual, large = _experiment(8), _experiment(80)
    _jointly(*usual)  # to compile
    before, alone, tenfold = _jointly(*usual), _seconds(lambda: mljax.fit(usual[0])), _jointly(*large)
    return alone, (before + _jointly(*usual)) / 2, tenfold


def measure() -> list[list[Any]]:
    """In a process of its own, which has the command line's settings."""
    alone, joint, tenfold = map(float, measured([sys.executable, __file__], os.environ)[0].split())
    return [[alone, joint, joint / alone, tenfold, tenfold / joint]]


if __name__ == "__main__":
    mljax.configure()
    print(*_times())
