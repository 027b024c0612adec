"""Time and memory at one size and at ten times that, for each built-in neuron.

`python growth.py MODEL WHAT FACTOR [fill]` prints the seconds of one measurement, or only fills the cache.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from launcher import measured

import mljax


class Usual(NamedTuple):
    duration: float  # ms of a fitted trace
    replicates: int
    replicate_ms: float
    study_options: dict[str, Any]


USUAL = {
    "morris-lecar": Usual(500, 100, 200, {}),
    "hodgkin-huxley": Usual(150, 20, 150, {}),
    "adaptive": Usual(800, 2, 150, {"method": "direct", "free": ["g_L", "gamma"]}),
}
CELLS = 2


def _trace(model: str, duration: float, seed: int) -> mljax.Trace:
    if model == "morris-lecar":
        cell = mljax.TURTLE.replace(I=-64.0)
        return mljax.Trace(mljax.simulate(cell, duration=duration, v0=-56.0, u0=0.12, seed=seed).voltage, 0.1)
    if model == "hodgkin-huxley":
        return mljax.Trace(mljax.simulate(model=model, duration=duration, dt=0.025, seed=seed).voltage, 0.025)
    stairs = np.array([0.0, -100, 300, 500])[np.arange(round(duration * 10) + 1) // 2000 % 4]
    cell = {"I": 0.0, "gain": 0.01}
    run = mljax.simulate(cell, model=model, duration=duration, dt=0.1, current=stairs, seed=seed)
    return mljax.Trace(run.voltage, 0.1, stairs)


def _work(model: str, what: str, factor: int) -> Callable[[], list[str]]:
    """It gives each estimate's status."""
    usual = USUAL[model]
    if what == "replicates":
        design, count = mljax.Design(duration=usual.replicate_ms), usual.replicates * factor
        return lambda: mljax.study(design, model=model, replicates=count, **usual.study_options).status
    if what == "cells":
        # The same cells over again, since some take more steps to fit than others.
        traces = [_trace(model, usual.duration, seed) for seed in range(CELLS)] * factor
    else:
        traces = [_trace(model, usual.duration * factor, 0)]
    return lambda: [fit.status for fit in mljax.fit(traces, model=model)]


def _seconds(model: str, what: str, factor: int, *, only_fill: bool) -> float:
    """Without loading programs. More replicates or cells take the same ones, but a longer trace may not."""
    mljax.configure()
    _work(model, what, factor if what == "length" else 1)()
    if only_fill:
        return 0.0
    work, begin = _work(model, what, factor), time.perf_counter()
    statuses = work()
    assert "ok" in statuses, f"Giving up is quick, and no measure: {statuses}"
    return time.perf_counter() - begin


def _cost(model: str, what: str, factor: int, cache: str) -> tuple[float, float]:
    """Seconds and peak MiB. Compiling takes more memory than the work, so another process does that first."""
    command = [sys.executable, __file__, model, what, str(factor)]
    environment = os.environ | {"MLJAX_CACHE_DIR": cache}
    if factor == 1 or what == "length":
        measured([*command, "fill"], environment)
    printed, cost = measured(command, environment)
    return float(printed), cost["peak_mib"]


def measure() -> list[list[Any]]:
    """For each neuron and size: the seconds at 1x and at 10x, their ratio, and both peaks of memory."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        for model, usual in USUAL.items():
            replicates = f"{usual.replicates} of {usual.replicate_ms} ms"
            for what, size in {
                "length": f"{usual.duration} ms",
                "replicates": replicates,
                "cells": CELLS,
            }.items():
                seconds, peaks = zip(*(_cost(model, what, factor, cache) for factor in (1, 10)), strict=True)
                rows.append([f"`{model}`", f"{what}, {size}", *seconds, seconds[1] / seconds[0], *peaks])
                print(rows[-1], file=sys.stderr)
    return rows


if __name__ == "__main__":
    print(_seconds(sys.argv[1], sys.argv[2], int(sys.argv[3]), only_fill="fill" in sys.argv[4:]))
