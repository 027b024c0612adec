"""What the figures are drawn from."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mljax.batch.mapping import start_one
from mljax.batch.padding import join_sweeps, roomy, working_dtype
from mljax.filters.interface import Likelihood
from mljax.filters.swarm import THOROUGH
from mljax.jobs.filter.hidden_states import Wanted, filter_cell
from mljax.jobs.fitted.fit_result import Fit, likelihood_of, membrane_of
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.numerics import noise
from mljax.recordings.spikes import find_spikes
from mljax.recordings.trace import Trace, subsample
from mljax.simulation.simulator import State, simulate_paths
from mljax.simulation.substeps import simulator_substeps
from mljax.solvers.residuals import normal_scores


class Evidence(NamedTuple):
    fit: Fit
    cell: Cell
    trace: Trace
    simulations: list[Trace]
    simulated_gate: np.ndarray  # the last hidden state of the first simulation
    hidden: np.ndarray | None = None  # (hidden, 3, samples): each state's smoothed mean, and its band
    voltage: np.ndarray | None = None  # smoothed, where there is measurement noise
    residuals: np.ndarray | None = None


_SIMULATED_PATHS = 3


_SHOWN_SAMPLES = 40_000


def _simulations(cell: Cell, series: Series, seed: Array, *, likelihood: Likelihood, substeps: int) -> State:
    # A stream of its own, or the paths would replay a recording that was simulated from the same seed.
    key = noise.stream(jax.random.key(seed), "report")
    return simulate_paths(cell, likelihood.tail(cell), series, key, _SIMULATED_PATHS, substeps, 0.0)


def evidence_of(fit: Fit, *, with_gate: bool) -> Evidence:
    """For the pooled sweep with most spikes, up to a length that a page can show."""
    cell = membrane_of(fit)
    trace = max(fit.traces, key=lambda one: len(find_spikes(one).peaks))
    peaks = find_spikes(trace).peaks
    first = (
        max(0, min(peaks[0] - _SHOWN_SAMPLES // 10, len(trace.voltage) - _SHOWN_SAMPLES)) if len(peaks) else 0
    )
    trace = subsample(trace, first, min(first + _SHOWN_SAMPLES, len(trace.voltage)))
    u0, samples = None if first else fit.settings["u0"], len(trace.voltage)
    likelihood, series = likelihood_of(fit), roomy(join_sweeps([trace], u0))
    arrays = cell.astype(working_dtype()), series, np.uint32(fit.seed)
    substeps = simulator_substeps([trace], likelihood.substeps)
    simulations = start_one(_simulations, *arrays, likelihood=likelihood, substeps=substeps)
    quick, run = likelihood.is_quick, None
    if with_gate:
        # The filter leaves a core idle for about as long as matplotlib takes to load.
        with ThreadPoolExecutor(1) as beside:
            beside.submit(import_module, "matplotlib.figure")
            run = filter_cell(
                trace, cell, likelihood, THOROUGH, u0, Wanted(False, True, 0), fit.seed, share_compile=quick
            )
    states = np.asarray(simulations())[..., :samples]
    evidence = Evidence(
        fit, cell, trace, [dataclasses.replace(trace, voltage=v) for v in states[0]], states[-1, 0]
    )
    if run is None:
        return evidence
    return evidence._replace(
        hidden=np.moveaxis(np.reshape(np.array(run.smoothed), (3, samples, len(run.hidden))), -1, 0),
        voltage=run.voltage.mean if run.voltage else None,
        residuals=normal_scores(run.residuals[1:], float(cell.tail) if "tail" in fit.auxiliary else None),
    )
