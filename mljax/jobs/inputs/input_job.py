"""Infer a known cell's input: estimate its statistics on a part of the recording, and smooth all of it."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from mljax.batch import padding
from mljax.batch.layouts import Layout
from mljax.batch.mapping import stack, start_one, take
from mljax.batch.runs import Fetch
from mljax.errors import InputError
from mljax.filters.general.general_filter import GeneralFilter
from mljax.filters.general.kalman_smoother import Smoothed, smooth_sums
from mljax.jobs.inputs import input_checks, input_model
from mljax.jobs.inputs.input_model import Baseline, Reversals
from mljax.methods.base import Observed, SearchSettings
from mljax.methods.direct.direct_method import Direct
from mljax.model.cell import Cell
from mljax.model.series import Series
from mljax.objectives.space import Space
from mljax.recordings import averages, protocols, response, selection, uneven_sampling
from mljax.recordings.spikes import find_spikes, noise_of
from mljax.recordings.trace import MIN_SAMPLES, Trace, label, subsample
from mljax.simulation.substeps import filter_substeps
from mljax.solvers.optimiser import Climb
from mljax.solvers.optimum import Optimum

_log = logging.getLogger("mljax")

_PIECES = 8
_WORK = 1_100_000  # the samples that give the statistics, times the squared size of the state
_FIRST_STEPS, _FIRST_SAMPLES = 10, 8000
_ROUNDS, _STEPS, _SETTLED = 6, 4, 0.5

# The log-likelihood that swelling and fading must gain to be kept.
_LEAST_GAIN = 3.0

_LEAST_NOISE_MV = 0.01

# Substeps need be no more exact than a voltage noise of this size, which any real input exceeds.
_LEAST_GAMMA_FOR_STEPS = 0.5


class InputRequest(NamedTuple):
    reversals: Reversals
    adjusted: Sequence[str]  # the cell's parameters that are fitted too
    measurement_noise: float | None  # None if it is to be estimated
    samples: int | None  # for the statistics
    width: float | None  # of the spikes, where the cell is a real one's imitation


class Inferred(NamedTuple):
    trace: Trace  # as it was filtered
    pieces: list[Trace]  # that gave the statistics
    space: Space
    optimum: Optimum
    roughness: float  # the measurement noise, by the second differences between spikes
    smoothed: Smoothed  # its covariance includes the doubt about the means


def _level(trace: Trace, cell: Cell) -> Baseline:
    calm, durations = ~response.near_spikes(trace, trace.time), averages.durations(trace)
    calm = calm if calm.sum() > 10 else np.ones_like(calm)
    voltage, current = trace.voltage[calm], 0.0 if trace.current is None else float(trace.current.mean())
    roughness = noise_of(trace.voltage)
    middle = averages.median(voltage, durations[calm])
    return Baseline(
        middle, max(float(voltage.std()), 0.1), float(cell.gain) * current, max(roughness, _LEAST_NOISE_MV)
    )


def _as_filtered(trace: Trace, cell: Cell, width: float | None) -> tuple[Trace, GeneralFilter]:
    if width is not None:
        jump = protocols.current_range([trace]) / 20
        return uneven_sampling.resample(trace, width, jump), GeneralFilter("midpoint", "student", 2)
    trace = selection.thin(trace, selection.suitable_stride(trace, find_spikes(trace), fine=True))
    noisy = cell.replace(gamma=max(float(cell["gamma"]), _LEAST_GAMMA_FOR_STEPS))
    return trace, GeneralFilter("midpoint", "student", filter_substeps(noisy, averages.step_by_time(trace)))


def _pieces(trace: Trace, samples: int) -> list[Trace]:
    """Spread evenly over a recording that has more than so many `samples`."""
    if len(trace.voltage) <= samples:
        return [trace]
    length = max(samples // _PIECES, MIN_SAMPLES)
    firsts = np.linspace(0, len(trace.voltage) - length, _PIECES).astype(int)
    return [subsample(trace, first, first + length) for first in firsts]


def _still_to_gain(end: Climb, space: Space) -> float:
    """In log-likelihood, by a Newton step of the parameters that are not on a bound."""
    inside = ~np.asarray(space.on_bound(end.position))
    gradient, information = (np.asarray(x, float) for x in end.local[1:])
    if not np.isfinite(information).all():
        return 0.0
    return float(
        gradient[inside] @ np.linalg.lstsq(information[np.ix_(inside, inside)], gradient[inside])[0] / 2
    )


def _estimate(
    space: Space, few: Sequence[Trace], pieces: Sequence[Trace], likelihood: GeneralFilter
) -> Optimum:
    """Most steps are taken on a `few` samples. The noise levels would go on creeping, so it stops early."""
    method, run = Direct(likelihood, SearchSettings(1, 1, _STEPS), recorded=False), Fetch(Layout(1, 1))
    series = padding.roomy(padding.join_sweeps(pieces, None))
    start, sample = space.clip(space.position(space.held)), padding.join_sweeps(few, None, len(series.dt))
    # As if there were spikes: whether the inputs are determined is judged afterwards.
    start, spaces, sample, series, everyone = stack([(start, space, sample, series, cast(Array, np.True_))])
    end = method.climb(start, spaces, sample, everyone, run, _FIRST_STEPS)
    height = -np.inf
    for _ in range(_ROUNDS):
        end = method.climb(end.position, spaces, series, everyone, run, _STEPS)
        before, height = height, np.sum(np.asarray(end.local.log_likelihoods), dtype=float)
        # Near a bound, a noise level can promise a gain that no step delivers.
        if settled := bool(min(_still_to_gain(take(end, 0), space), height - before) < _SETTLED):
            break
    end = end._replace(converged=end.converged | settled)
    return take(method.conclude(end, spaces, Observed(series, everyone, everyone, everyone), run), 0)


def _other_means(optimum: Optimum, space: Space, count: int) -> list[Array]:
    """Positions one standard error away, along the first `count` coordinates and what goes with them."""
    covariance = np.asarray(optimum.covariance, float)
    steps = covariance[:, :count] @ np.linalg.inv(np.linalg.cholesky(covariance[:count, :count])).T
    steps *= ~space.among(("tail",))[:, None]
    return [(optimum.position + step).astype(space.lower.dtype) for step in steps.T]


def _smoothing(
    cell: Cell, series: Series, names: Sequence[str], likelihood: GeneralFilter
) -> Callable[[], Smoothed]:
    """It compiles in the background until it is called."""
    weights = input_model.sums_of(cell.neuron, names).astype(series.dt.dtype)
    return start_one(smooth_sums, cell.astype(series.dt.dtype), series, weights, likelihood=likelihood)


def _with_doubt(found: Smoothed, others: Iterable[Smoothed]) -> Smoothed:
    """The `others` come from parameters that are each one standard error away."""
    for change in (other.mean - found.mean for other in others):
        found = found._replace(covariance=found.covariance + change[:, :, None] * change[:, None])
    return found


def _noises(known: Cell, request: InputRequest) -> list[str]:
    """Those to estimate. An imitation keeps its own: its errors are smooth, and would drive them all to 0."""
    if request.width is not None:
        return []
    of_gates = ["sigma", "slack"] * bool(known.neuron.dynamic_gates)
    return ["gamma", *of_gates, "tail", *["measurement_noise"] * (request.measurement_noise is None)]


def _is_finite(found: Inferred) -> bool:
    return bool(np.isfinite(found.smoothed.mean).all() and np.isfinite(found.optimum.covariance).all())


def _may_swell(found: Inferred, names: Sequence[str]) -> bool:
    cell, time = found.space.cell(found.optimum.position), found.trace.time
    return any(
        input_checks.may_swell(time, estimate, float(cell[f"{name}_sd"]), float(cell[f"{name}_tau"]))
        for name, estimate in zip(names, np.asarray(found.smoothed.mean).T, strict=True)
    )


def infer(known: Cell, trace: Trace, request: InputRequest) -> Inferred:
    """The `known` cell has no synapses. The trace's current is in the unit that its gain takes."""
    trace = replace(trace, voltage=known.rig.membrane(trace.voltage, trace.current))
    names = list(request.reversals)
    level, (trace, likelihood) = _level(trace, known), _as_filtered(trace, known, request.width)
    selection.within_limit([trace])
    level = level._replace(roughness=request.measurement_noise or level.roughness)
    series = padding.join_sweeps([trace], None)
    pieces = _pieces(trace, request.samples or _WORK // (2 + len(known.neuron.hidden)) ** 2)
    few = _pieces(trace, min(_FIRST_SAMPLES, sum(len(piece.voltage) for piece in pieces)))

    def smoothed(cell: Cell) -> Smoothed:
        _log.info("Smoothing the inputs")
        return take(_smoothing(cell, series, names, likelihood)(), slice(len(trace.voltage)))

    def fitted(start: Cell) -> Inferred:
        _smoothing(start, series, names, likelihood)
        space = input_model.input_space(start, known, names, request.adjusted, _noises(known, request))
        optimum = _estimate(space, few, pieces, likelihood)
        return Inferred(
            trace, pieces, space, optimum, level.roughness, smoothed(space.cell(optimum.position))
        )

    best = fitted(input_model.with_inputs(known, request.reversals, level))
    if not _is_finite(best):
        raise InputError(
            f"{label(trace)}: this cell cannot follow the recording, and the likelihood is not finite. Check "
            "that it is the right cell, and the recording's unit and time step."
        )
    if _may_swell(best, names):
        swelling = fitted(input_model.with_swells(best.space.cell(best.optimum.position)))
        gain = swelling.optimum.log_likelihood - best.optimum.log_likelihood
        best = swelling if _is_finite(swelling) and gain > _LEAST_GAIN else best
    others = map(smoothed, map(best.space.cell, _other_means(best.optimum, best.space, len(names))))
    return best._replace(smoothed=_with_doubt(best.smoothed, others))
