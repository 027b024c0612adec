"""The time of a joint fit, beside that of fitting its cells one by one, and with ten times the cells."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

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


def _row(animals: int) -> list[Any]:
    traces, table = _experiment(animals)

    def jointly() -> None:
        assert mljax.population(traces, table, by="treated", within="animal", vary=list(USUAL)).status == "ok"

    alone, joint = _seconds(lambda: mljax.fit(traces)), _seconds(jointly)
    return [len(traces), alone, joint, joint / alone]


def measure() -> list[list[Any]]:
    _row(8)  # to compile
    return [_row(8), _row(80)]


if __name__ == "__main__":
    mljax.configure()
    print(*measure(), sep="\n", file=sys.stderr)
