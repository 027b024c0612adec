"""Fit recordings."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import numpy as np

from mljax.api import checks
from mljax.api import options as option_rules
from mljax.api.options import Options
from mljax.batch.mapping import Progress
from mljax.errors import InputError, OptionError
from mljax.model.cell import make_cell
from mljax.recordings.trace import Trace
from mljax.results.records import Fit
from mljax.workflows.fit_job import fit_problems
from mljax.workflows.preparing import FitRequest, make_problem
from mljax.workflows.spaces import neuron_of


def make_request(
    params: checks.Params,
    start: checks.Params,
    thin: int | None,
    match_firing: bool,
    seed: int,
    chosen: option_rules.Options,
) -> FitRequest:
    given = option_rules.stated(chosen)
    neuron = neuron_of(given)
    held = checks.given_values(params, neuron)
    if "measurement_noise" in held:
        given.setdefault("measurement_noise", held.pop("measurement_noise"))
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
    settings = option_rules.make_estimator(given, free, cell, dt, recorded=True, has_start=first is not None)
    return FitRequest(given, held, free, first, thin, match_firing, checks.seed(seed), settings)


def _is_collection(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return len(data) > 0 and (isinstance(data[0], Trace) or not np.isscalar(data[0]))
    return getattr(data, "ndim", 1) == 2 and not hasattr(data, "sampling_period")


def _each_trace(data: Any, dt: Any, current: Any) -> list[Trace]:
    currents = current if _is_collection(current) else [current] * len(data)
    if len(currents) != len(data):
        raise OptionError(
            f"There are {len(data)} traces but {len(currents)} currents. Give one each, or one for all."
        )
    traces = []
    for k, (one, injected) in enumerate(zip(data, currents, strict=True)):
        try:
            traces.append(checks.as_trace(one, dt, injected))
        except InputError as error:
            raise InputError(f"Trace {k} of {len(data)}: {error}") from None
    return traces


class _Keywords(Options, total=False):
    dt: Any
    current: Any
    params: checks.Params
    start: checks.Params
    match_firing: bool
    thin: int | None
    seed: int
    memory_mib: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: Progress | None


_Row = np.ndarray[tuple[int], Any]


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
def fit(data: Any, *, pool: bool = False, **keywords: Unpack[_Keywords]) -> Fit | list[Fit]: ...
def fit(
    data: Any,
    *,
    dt: Any = None,
    current: Any = None,
    params: checks.Params = None,
    start: checks.Params = None,
    pool: bool = False,
    match_firing: bool = False,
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
    fits, or one fit to all of them with `pool`.

    `params` holds parameters at given values, and `start` replaces the automatic search.
    `match_firing` moves on to the nearest model that fires like the recording. `thin` keeps every
    n-th sample; by default the rate suits the spikes. With a `checkpoint` folder, a repeated call
    skips the traces that are done. `progress(done, total)` is called after each chunk.

    `model` chooses the neuron, and `measurement_noise` is its sd in mV or "fit". docs/reference.md lists
    the other options.
    """
    request = make_request(params, start, thin, match_firing, seed, options)
    checks.memory_budget(memory_mib)
    many = _is_collection(data)
    traces = _each_trace(data, dt, current) if many else [checks.as_trace(data, dt, current)]
    problems = [
        make_problem(group, request) for group in ([traces] if pool else [[trace] for trace in traces])
    ]
    fits = fit_problems(problems, request, memory_mib, Path(checkpoint) if checkpoint else None, progress)
    return fits if many and not pool else fits[0]
