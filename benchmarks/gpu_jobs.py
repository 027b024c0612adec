"""The work that `gpu.py` times and `launches.py` counts. `python gpu_jobs.py JOB` does one, given as JSON.

It uses only simulated data, and none of the file readers.
"""

import contextlib
import json
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mljax

if __name__ == "__main__":
    mljax.configure()

import jax
import numpy as np

from mljax.batch.mapping import Progress
from mljax.jobs.fit import problems
from mljax.jobs.fit.fit_job import fit_problems
from mljax.jobs.fit.fitting import make_request
from mljax.numerics import strategy

Data = dict[str, np.ndarray]
Answers = dict[str, tuple[float, float]]  # each value, and how far another device's may be from it

DT = 0.1
STEPS_PA = (-100, 200, 300, 400, 500, 600)
DISTINCT_CELLS = 32


def simulated_data(cells: int = DISTINCT_CELLS, duration: float = 800) -> Data:
    """Every device fits these same traces. Its own simulations would drift apart by rounding."""
    time = np.arange(0, duration, DT)
    currents = np.outer(STEPS_PA, (time >= duration / 8) & (time < 0.75 * duration)).astype(float)
    stepped = partial(mljax.simulate, {"I": 0.0, "gain": 0.01}, model="adaptive", dt=DT, duration=time[-1])
    sweeps = [stepped(current=current, paths=cells, seed=k).voltage for k, current in enumerate(currents)]
    g_k = 0.4 * np.exp(np.random.default_rng(0).normal(0, 0.1, 16) + 0.3 * (np.arange(16) % 2))
    return {
        "currents": currents,
        "cells": np.stack(sweeps, axis=1),
        "squid": mljax.simulate(model="hodgkin-huxley", dt=0.05).voltage,
        "group": np.stack([mljax.simulate({"I": 5.5, "g_K": x}, seed=k).voltage for k, x in enumerate(g_k)]),
    }


def study(_: Data, progress: Progress | None = None, **options: Any) -> mljax.Study:
    return mljax.study(progress=progress, **options)


def cells(data: Data, progress: Progress | None = None, *, count: int, **options: Any) -> list[mljax.Fit]:
    """As `mljax fit FOLDER --model adaptive` does: with properties, and a prediction of the unseen sweeps."""
    request = make_request(None, None, None, None, 0, {"model": "adaptive", **options})

    def problem(number: int) -> problems.FitProblem:
        sweeps = enumerate(zip(data["cells"][number % len(data["cells"])], data["currents"], strict=True))
        traces = [mljax.Trace(voltage, DT, pA, sweep=k, current_unit="pA") for k, (voltage, pA) in sweeps]
        return problems.prepare(problems.held_out(traces), request)

    return fit_problems(list(map(problem, range(count))), request, None, None, progress)


def comparison(data: Data, progress: Progress | None = None) -> mljax.Comparison:
    """Of one cell's even steps with its odd ones."""
    sweeps = zip(data["cells"][0], data["currents"], strict=True)
    traces = [mljax.Trace(voltage, DT, pA, current_unit="pA") for voltage, pA in sweeps]
    return mljax.compare(traces[::2], traces[1::2], progress=progress)


def stimulus(data: Data, progress: Progress | None = None) -> mljax.Stimulus:
    """For such a cell, with its fit."""
    return mljax.stimulus(cells(data, count=1)[0], duration=1000, rounds=2, progress=progress)


def population(data: Data, progress: Progress | None = None, *, count: int = 16) -> mljax.Population:
    """Of Morris-Lecar cells. Every other one is treated."""
    numbers, held = np.arange(count), {name: mljax.PAPER[name] for name in ("V1", "V2", "V3", "V4", "sigma")}
    traces = [mljax.Trace(data["group"][k % len(data["group"])], DT) for k in numbers]
    return mljax.population(
        traces, {"treated": numbers % 2}, by="treated", vary="g_K", params=held, progress=progress
    )


def channel(_: Data, progress: Progress | None = None, **options: Any) -> mljax.Study:
    """A study of hERG in voltage clamp."""
    sys.path.append(str(Path(__file__).parents[1] / "experiments"))
    import herg

    design = mljax.Design(herg.CELL_5, dt=herg.DT, command=herg.command(), noise_pA=25)
    model = mljax.Neuron.from_dict(herg.MODEL)
    return mljax.study(design, model=model, subtracted=True, progress=progress, **options)


def clamped_cell(_: Data, progress: Progress | None = None, **options: Any) -> mljax.Study:
    """A study of a passive membrane behind its access resistance."""
    command = np.repeat([-70.0, -80, -70], 2000)
    return mljax.study(mljax.Design(dt=0.05, command=command, access_MOhm=10), progress=progress, **options)


def likelihood_answers(data: Data, models: tuple[str, ...] = ("morris-lecar", "hodgkin-huxley")) -> Answers:
    traces, found = {"morris-lecar": (data["group"][0], DT), "hodgkin-huxley": (data["squid"], 0.05)}, {}
    for model in models:
        height = partial(mljax.log_likelihood, voltage=traces[model][0], dt=traces[model][1], model=model)
        value, slopes = jax.jit(jax.value_and_grad(height))({"gamma": 1.1})
        keys = jax.random.split(jax.random.key(0), 16)
        draws = np.asarray(jax.jit(jax.vmap(lambda key, height=height: height({}, key=key)))(keys), float)
        found |= {
            f"`{model}`, Gaussian log-likelihood": (value, 0.05),
            f"`{model}`, its slope in `gamma`": (slopes["gamma"], 0.5),
            f"`{model}`, particles' log-likelihood": (draws.mean(), 0.05 + draws.std()),
        }
    return found


def study_answers(data: Data, **options: Any) -> Answers:
    """Two studies' means, or RMSE, are allowed four Monte Carlo errors of their difference."""
    found = study(data, **options)
    estimates, answers = found.estimates[found.ok], {}
    reach = 4 * (2 / len(estimates)) ** 0.5
    for name, column in zip(found.free, estimates.T, strict=True):
        squares = (column - found.truth[name]) ** 2
        answers[f"Mean of `{name}`"] = column.mean(), reach * column.std()
        answers[f"RMSE of `{name}`"] = (
            squares.mean() ** 0.5,
            reach * squares.std() / (2 * squares.mean() ** 0.5),
        )
    return answers


def cell_answers(data: Data, **options: Any) -> Answers:
    """The match is a random search that rounding leads elsewhere, so only what the cell does is compared."""
    (fit,) = cells(data, count=1, **options)
    assert fit.prediction is not None, fit.warnings
    scores = fit.prediction.summary
    answers = {
        "Count error": (scores["count_error"], 0.15),
        "Voltage error, mV": (scores["voltage_error_mV"], 1),
    }
    for name in ("rheobase_pA", "input_resistance_MOhm"):
        answers[f"`{name}`"] = fit.properties[name]["value"], np.ptp(fit.properties[name]["interval"]) / 2
    return answers


def population_answers(data: Data, **options: Any) -> Answers:
    effect = population(data, **options).effects["treated"]["g_K"]
    return {
        "Effect on `g_K`": (effect["value"], effect["se"] / 4),
        "Its standard error": (effect["se"], effect["se"] / 4),
    }


class _EnoughError(Exception):
    pass


def _reports(work: Callable[[Progress], object], patience: float) -> list[tuple[float, float]]:
    """The seconds and the share done after each chunk, until the work is done or `patience` has run out."""
    begin, reports = time.perf_counter(), []

    def note(done: int, total: int) -> None:
        reports.append((time.perf_counter() - begin, done / total))
        if done < total and reports[-1][0] >= patience:
            raise _EnoughError

    with contextlib.suppress(_EnoughError):
        work(note)
        reports.append((time.perf_counter() - begin, 1.0))
    jax.block_until_ready(jax.live_arrays())  # chunks that were launched ahead
    return reports


def timing(work: Callable[[Progress], object], patience: float) -> dict[str, float]:
    """The first chunk runs twice, and the difference is its compiling. A long job is timed in part."""
    first = _reports(work, 0)[0][0]
    print(json.dumps({"first_s": first}), flush=True)
    again = _reports(work, patience)
    seconds, share = again[-1]
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 2**10)
    return {
        "compile_s": max(first - again[0][0], 0.0),
        "seconds": seconds / share,
        "share": share,
        "peak_mib": (on_device or on_host) / 2**20,
    }


def _prepare(folder: Path, *, for_peers: bool = False, **sizes: Any) -> dict[str, Any]:
    np.savez(folder / "simulated.npz", **simulated_data(**sizes))
    if for_peers:
        import peers

        peers.write_data(folder / "data.npz")
        peers.write_squid(folder / "squid.npz")
    return {}


def do(work: str, options: dict[str, Any], folder: Path, patience: float) -> dict[str, Any]:
    if work == "hardware":
        import pages

        return {"hardware": pages.hardware(), "backend": jax.default_backend()}
    if work == "prepare":
        return _prepare(folder, **options)
    function = partial(globals()[work], dict(np.load(folder / "simulated.npz")), **options)
    return {"answers": function()} if work.endswith("answers") else timing(function, patience)


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    with strategy.using(**job["strategy"]):
        print(
            json.dumps(do(job["work"], job["options"], Path(job["folder"]), job["patience"]), default=float)
        )
