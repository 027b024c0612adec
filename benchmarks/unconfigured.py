"""Fits and studies from Python, with and without `mljax.configure()`, on one device.

`python unconfigured.py [configure]` prints the seconds of each job, once it is compiled.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from launcher import measured

import mljax

_ROUNDS = 3  # in turn, since the machine's speed drifts for longer than a short job takes


def _fit(model: str, **simulated: Any) -> Callable[[], object]:
    run = mljax.simulate(model=model, dt=0.05, **simulated)
    trace = mljax.Trace(run.voltage, 0.05, simulated.get("current"))
    return lambda: mljax.fit(trace, model=model)


_STAIRS = np.repeat([0.0, -1, 3, 5], 4000)
JOBS: dict[str, Callable[[], Callable[[], object]]] = {
    "`study()`": lambda: mljax.study,
    "A study of `hodgkin-huxley`, 10 replicates": lambda: (
        lambda: mljax.study(model="hodgkin-huxley", replicates=10)
    ),
    "A fit of `hodgkin-huxley`": lambda: _fit("hodgkin-huxley", duration=500),
    "A fit of `adaptive`": lambda: _fit("adaptive", duration=0.05 * (len(_STAIRS) - 1), current=_STAIRS),
}


def _seconds(job: Callable[[], object]) -> float:
    begin = time.perf_counter()
    job()
    return time.perf_counter() - begin


def measure() -> list[list[Any]]:
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}

    def seconds(*switch: str) -> list[float]:
        return [float(x) for x in measured([sys.executable, __file__, *switch], environment)[0].split()]

    with_it, without = np.min([[seconds("configure"), seconds()] for _ in range(_ROUNDS)], axis=0).tolist()
    return [[name, a, b, b / a] for name, a, b in zip(JOBS, with_it, without, strict=True)]


if __name__ == "__main__":
    if sys.argv[1:]:
        mljax.configure(cores=1, cache=False)
    for make in JOBS.values():
        job = make()
        print(min(_seconds(job) for _ in range(4)))
