"""Fit recordings."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import numpy as np

from mljax.api import checks
from mljax.api import options as option_rules
from mljax.api.options import Options
from mljax.batch.mapping import Progress
from mljax.errors import InputError, OptionError
from mljax.estimation.settings import Estimator, SearchSettings
from mljax.filters.likelihood import Likelihood
from mljax.model.cell import make_cell
from mljax.model.library import habits_of
from mljax.recordings.trace import Trace, fault_of, is_dead, require_usable
from mljax.results.records import Fit
from mljax.workflows.fit_job import fit_problems, prepare, prepare_held_out
from mljax.workflows.preparing import FitRequest
from mljax.workflows.spaces import neuron_of

Fault = Callable[[Trace], str | None]

_TRACKING = Estimator(
    "direct", Likelihood("midpoint", "student", 1, tracking=True), SearchSettings(1, 1, 50), None, True
)


def _refuse_for_predictive(options: list[str], model: str) -> None:
    if unused := [name for name in options if name not in ("model", "free", "bounds", "priors")]:
        raise OptionError(
            f"{', '.join(unused)}: the model {model} has an estimator of its own, which allows for the rig's "
            "noise and chooses its samples. Leave this out."
        )


def make_request(
    params: checks.Params,
    start: checks.Params,
    thin: int | None,
    match_firing: bool | None,
    seed: int,
    chosen: option_rules.Options,
) -> FitRequest:
    given = option_rules.stated(chosen)
    neuron = neuron_of(given)
    predictive = habits_of(neuron).predictive
    held = checks.given_values(params, neuron, electrode=predictive)
    match_firing = predictive if match_firing is None else match_firing
    if "measurement_noise" in held:
        given.setdefault("measurement_noise", held.pop("measurement_noise"))
    if predictive:
        _refuse_for_predictive([*given, *["thin"] * (thin is not None), *{"tail"} & set(held)], neuron.name)
    free = option_rules.free_parameters(given, held, recorded=True)
    if match_firing and given.get("bootstrap"):
        raise OptionError(
            "A matched model is no likelihood estimate to correct. Use --match-firing or --bootstrap."
        )
    if thin is not None:
        checks.whole_number(thin, "The thinning stride", 1)
    first = None if start is None else checks.given_values(start, neuron)
    if first is not None and (missing := [name for name in free if name not in first]):
        raise OptionError(f"The start lacks {', '.join(missing)}. Give every free parameter, or no start.")
    # The step is a placeholder: each trace's own sets the general filter's substeps later.
    cell, dt = make_cell(neuron, held), neuron.protocol.dt
    settings = _TRACKING
    if "gamma" not in free:
        checks.require_noise(cell)
    if not predictive:
        settings = option_rules.make_estimator(
            given, free, cell, dt, recorded=True, has_start=first is not None
        )
    return FitRequest(given, held, free, first, thin, match_firing, checks.seed(seed), settings)


def _is_collection(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and (isinstance(data[0], Trace) or not np.isscalar(data[0]))
    return getattr(data, "ndim", 1) == 2 and not hasattr(data, "sampling_period")


def as_traces(
    data: Any, dt: Any, current: Any, leave_out: Fault = lambda _: None
) -> tuple[list[Trace], list[str]]:
    """The traces, and a warning for each sweep that has a fault of the kind to `leave_out`."""
    if isinstance(data, list | tuple) and not data:
        raise InputError("The list of traces is empty. Give at least one.")
    if not _is_collection(data):
        return [checks.as_trace(data, dt, current)], []
    currents = current if _is_collection(current) else [current] * len(data)
    if len(currents) != len(data):
        raise OptionError(
            f"There are {len(data)} traces but {len(currents)} currents. Give one each, or one for all."
        )
    traces, faults = [], []
    for k, (one, injected) in enumerate(zip(data, currents, strict=True)):
        try:
            trace = checks.to_trace(one, dt, injected)
            if fault := leave_out(trace):
                faults.append(f"Left out trace {k} of {len(data)}. {fault}")
            else:
                require_usable(trace)
                traces.append(trace)
        except InputError as error:
            raise InputError(f"Trace {k} of {len(data)}: {error}") from None
    if not traces:
        raise InputError(f"No trace can be used. {faults[0]}")
    return traces, faults


def _if_dead(trace: Trace) -> str | None:
    return fault_of(trace) if is_dead(trace) else None


class _Keywords(Options, total=False):
    dt: Any
    current: Any
    params: checks.Params
    start: checks.Params
    match_firing: bool | None
    thin: int | None
    seed: int
    memory_mib: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: Progress | None


_Row = np.ndarray[tuple[int], Any]


@overload
def fit(data: Any, *, hold_out: Literal[True], pool: bool = False, **keywords: Unpack[_Keywords]) -> Fit: ...
@overload
def fit(data: Any, *, pool: Literal[True], **keywords: Unpack[_Keywords]) -> Fit: ...
@overload
def fit(
    data: Trace | Sequence[float] | _Row, *, pool: bool = False, **keywords: Unpack[_Keywords]
) -> Fit: ...
@overload
def fit(
    data: Sequence[Trace] | Sequence[np.ndarray] | Sequence[Sequence[float]],
    *,
    pool: Literal[False] = False,
    **keywords: Unpack[_Keywords],
) -> list[Fit]: ...
@overload
def fit(
    data: Any, *, pool: bool = False, hold_out: bool = False, **keywords: Unpack[_Keywords]
) -> Fit | list[Fit]: ...
def fit(
    data: Any,
    *,
    dt: Any = None,
    current: Any = None,
    params: checks.Params = None,
    start: checks.Params = None,
    pool: bool = False,
    hold_out: bool = False,
    match_firing: bool | None = None,
    thin: int | None = None,
    seed: int = 0,
    memory_mib: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Fit | list[Fit]:
    """Estimate the parameters from a membrane potential, and check the fitted model against it.

    `data` is a `Trace`, a neo `AnalogSignal`, or an array in mV with its step `dt` in ms; the
    result is a `Fit`. A list of these, or an array of shape (traces, samples), gives a list of
    fits, or one fit to all of them with `pool`. With `hold_out` they are one cell's sweeps: a few are
    fitted, and `prediction` says how well the model predicts the others.

    `params` holds parameters at given values, and `start` replaces the automatic search.
    `match_firing` moves on to the nearest model that fires like the recording, as the model
    "adaptive" does by default. `thin` keeps every n-th sample;
    by default the rate suits the spikes. With a `checkpoint` folder, a repeated call
    skips the traces that are done. `progress(done, total)` is called after each chunk.

    `model` chooses the neuron, and `measurement_noise` is its sd in mV or "fit". docs/reference.md lists
    the other options.
    """
    request = make_request(params, start, thin, match_firing, seed, options)
    checks.memory_budget(memory_mib)
    if hold_out or pool:
        traces, faults = as_traces(data, dt, current, fault_of if hold_out else _if_dead)
        problem = prepare_held_out(traces, request) if hold_out else prepare(traces, request)
        problems = [replace(problem, warnings=[*faults, *problem.warnings])]
        for warning in problems[0].warnings:
            warnings.warn(warning, stacklevel=2)
    else:
        problems = [prepare([trace], request) for trace in as_traces(data, dt, current)[0]]
    fits = fit_problems(problems, request, memory_mib, Path(checkpoint) if checkpoint else None, progress)
    return fits if _is_collection(data) and not (pool or hold_out) else fits[0]
