"""Fit recordings."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from mljax import checks
from mljax.batch.mapping import Progress
from mljax.errors import OptionError
from mljax.jobs.fit.fit_job import fit_problems
from mljax.jobs.fit.problems import CellSweeps, held_out, prepare
from mljax.jobs.fitted.fit_result import Fit
from mljax.jobs.given_traces import Data, as_traces, is_collection, mode_of
from mljax.jobs.options import Options, PriorOfCells, for_mode, refuse_match_with_bootstrap, stated
from mljax.methods.base import Asked, FitRequest
from mljax.methods.registry import method_for
from mljax.model import arguments
from mljax.model.cell import make_cell
from mljax.objectives.chosen import neuron_of
from mljax.recordings.trace import Trace, fault_of, is_dead
from mljax.simulation import simulator


def make_request(
    params: arguments.Params,
    start: arguments.Params,
    thin: int | None,
    match_firing: bool | None,
    seed: int,
    chosen: Options,
    population: PriorOfCells | None = None,
    group: Mapping[str, object] | None = None,
    clamp: str | None = None,
) -> FitRequest:
    curves = None
    if isinstance(population, PriorOfCells):
        params, chosen, curves = population._inform(group or {}, params, chosen)
    elif population is not None:
        raise OptionError("The population must be the result of `population`. Open a saved one with `load`.")
    elif group:
        raise OptionError("A group belongs to a population. Give that too, with --population.")
    given = stated(for_mode(chosen, clamp))
    neuron, kind = neuron_of(given), method_for(given, recorded=True)
    held = arguments.given_values(params, neuron, rig=True)
    if "measurement_noise" in held:
        given.setdefault("measurement_noise", held.pop("measurement_noise"))
    if thin is not None:
        checks.whole_number(thin, "The thinning stride", 1)
    free, cell = kind.free_names(given, held, recorded=True), make_cell(neuron, held)
    first = None if start is None else arguments.given_values(start, neuron)
    if first is not None and (missing := [name for name in free if name not in first]):
        raise OptionError(f"The start lacks {', '.join(missing)}. Give every free parameter, or no start.")
    if "gamma" not in (*free, *kind.cannot_estimate):
        arguments.require_noise(cell)
    # The step is a placeholder: each trace's own sets the general filter's substeps later.
    method = kind.from_options(
        Asked(given, free, cell, simulator.MAX_SUBSTEP_MS, recorded=True, has_start=first is not None)
    )
    match_firing = kind.matches_by_default if match_firing is None else match_firing
    refuse_match_with_bootstrap(match_firing, given)
    return FitRequest(given, held, free, first, thin, match_firing, checks.seed(seed), method, curves)


def _if_dead(trace: Trace) -> str | None:
    return fault_of(trace) if is_dead(trace) else None


def usable_sweeps(
    data: Data, dt: ArrayLike | None, current: ArrayLike | None, hold_out: bool
) -> tuple[list[Trace], list[str]]:
    """Of one cell, with a warning for each sweep that is left out."""
    return as_traces(data, dt, current, fault_of if hold_out else _if_dead)


class _FitKeywords(Options, total=False):
    dt: ArrayLike | None
    current: ArrayLike | None
    params: arguments.Params
    start: arguments.Params
    population: PriorOfCells | None
    group: Mapping[str, object] | None
    match_firing: bool | None
    thin: int | None
    seed: int
    memory_mib: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: Progress | None


_Row = np.ndarray[tuple[int], np.dtype[np.floating]]


@overload
def fit(
    data: Data, *, hold_out: Literal[True], pool: bool = False, **keywords: Unpack[_FitKeywords]
) -> Fit: ...
@overload
def fit(data: Data, *, pool: Literal[True], **keywords: Unpack[_FitKeywords]) -> Fit: ...
@overload
def fit(
    data: Trace | Sequence[float] | _Row, *, pool: bool = False, **keywords: Unpack[_FitKeywords]
) -> Fit: ...
@overload
def fit(
    data: Sequence[Trace] | Sequence[np.ndarray] | Sequence[Sequence[float]],
    *,
    pool: Literal[False] = False,
    **keywords: Unpack[_FitKeywords],
) -> list[Fit]: ...
@overload
def fit(
    data: Data, *, pool: bool = False, hold_out: bool = False, **keywords: Unpack[_FitKeywords]
) -> Fit | list[Fit]: ...
def fit(
    data: Data,
    *,
    dt: ArrayLike | None = None,
    current: ArrayLike | None = None,
    params: arguments.Params = None,
    start: arguments.Params = None,
    population: PriorOfCells | None = None,
    group: Mapping[str, object] | None = None,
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
    """Estimate a neuron's parameters from its membrane potential, and check the fitted model against it.

    Traces in voltage clamp are fitted by their currents, alone or pooled with the same cell's current clamp.

    Args:
        data: A `Trace`, a neo `AnalogSignal`, or an array in mV of shape (samples,). A list of these, or an
            array of shape (traces, samples), gives a list of fits.
        dt: An array's time step in ms. Unequal steps have the shape (samples - 1,).
        current: The injected current for each sample: one array for all traces, or one for each.
        params: Values by name, at which those parameters are held.
        start: An initial value for every free parameter, in place of the automatic search.
        population: A fitted `Population` as the prior. Its model and method are used too.
        group: The cell's group in that population, such as {"type": "D2"}, if it is known.
        pool: Fit one model to all of the traces.
        hold_out: Take the traces as one cell's sweeps. A few are fitted, and the result's `prediction` says
            how well the model predicts the others.
        match_firing: Move on to the nearest model that fires like the recording. By default only the method
            "tracking" does.
        thin: Keep every n-th sample. By default the rate suits the spikes.
        seed: Of the random numbers.
        memory_mib: The working memory for a chunk of traces, in MiB.
        checkpoint: A folder for finished fits, so that a repeated call skips them.
        progress: Called after each chunk with the number of fits done and their total.
        **options: The neuron, the method and its settings, as `Options` lists them.
    """
    clamp = mode_of(data)
    if clamp == "both" and not (pool or hold_out):
        raise OptionError(
            "The traces are in both modes. Fit them as one cell, with pool or hold_out; or each mode "
            "in a call of its own."
        )
    request = make_request(params, start, thin, match_firing, seed, options, population, group, clamp)
    checks.memory_budget(memory_mib)
    if hold_out or pool:
        traces, faults = usable_sweeps(data, dt, current, hold_out)
        problem = prepare(held_out(traces) if hold_out else CellSweeps(traces), request)
        problems = [replace(problem, warnings=[*faults, *problem.warnings])]
        for warning in problems[0].warnings:
            warnings.warn(warning, stacklevel=2)
    else:
        problems = [prepare(CellSweeps([trace]), request) for trace in as_traces(data, dt, current)[0]]
    fits = fit_problems(problems, request, memory_mib, Path(checkpoint) if checkpoint else None, progress)
    return fits if is_collection(data) and not (pool or hold_out) else fits[0]
