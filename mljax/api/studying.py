"""Simulation studies."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from mljax.api import checks
from mljax.api import options as option_rules
from mljax.api.options import Options
from mljax.api.problems import MAX_SAMPLES
from mljax.api.simulating import intervals_of
from mljax.batch import mapping
from mljax.batch.padding import working_dtype
from mljax.batch.study import run_study
from mljax.errors import OptionError
from mljax.estimation.bounds import LOOSE_BOUNDS
from mljax.estimation.replicate import Estimates, Recipe, Setup
from mljax.estimation.space import Space, make_space
from mljax.model.parameters import Model
from mljax.model.series import UNKNOWN_GATE
from mljax.model.simulation import substeps_for
from mljax.names import PAPER_FREE
from mljax.recordings.trace import MIN_SAMPLES
from mljax.report import messages
from mljax.report.paper import DESIGN
from mljax.report.results import Study, library_versions


@dataclass(frozen=True)
class Design:
    """The true parameters, and how each replicate is sampled. The defaults are the paper's."""

    params: checks.Values = None
    duration: float = DESIGN["duration_ms"]
    dt: float = DESIGN["dt_ms"]
    first_voltage: float = DESIGN["first_voltage"]
    first_gate: float = DESIGN["first_gate"]


def make_recipe(
    given: Mapping[str, Any], free: tuple[str, ...], samples: int, dt: float, iterates: bool
) -> Recipe:
    settings = option_rules.make_settings(given, free, recorded=False, has_start="preset" in given)
    random_start = not settings.climb_first
    if iterates and settings.saem is None:
        raise OptionError("Only SAEM has iterates. Use method='saem'.")
    return Recipe(settings, samples, substeps_for(dt), random_start, given.get("bootstrap") or 0, iterates)


def simulated_space(held: Model, free: tuple[str, ...], given: Mapping[str, Any]) -> Space:
    limits = option_rules.with_user_bounds(LOOSE_BOUNDS, given, free)
    return make_space(held, free, limits, working_dtype())


def _known_gate(design: Design, given: Mapping[str, Any]) -> float | None:
    """The paper's design fixes the first gate, and its unguided particles are too few to find it as well."""
    return given.get("u0", design.first_gate if "preset" in given else None)


def make_setup(design: Design, truth: Model, space: Space, given: Mapping[str, Any]) -> Setup:
    intervals = intervals_of(design.duration, design.dt)
    if not MIN_SAMPLES <= intervals <= MAX_SAMPLES:
        raise OptionError(
            f"A replicate needs {MIN_SAMPLES} to {MAX_SAMPLES:,} samples, not {intervals:,}. "
            "Change the duration."
        )
    first = checks.finite(design.first_voltage, "first_voltage"), checks.gate_value(design.first_gate)
    known = _known_gate(design, given) or UNKNOWN_GATE
    numbers: list[Any] = [
        *np.array([intervals, substeps_for(design.dt)], np.int32),
        *np.array([design.dt, *first, known], working_dtype()),
    ]
    return Setup(truth.astype(working_dtype()), space, *numbers)


def _result(
    design: Design, held: Model, free: tuple[str, ...], rows: Estimates, settings: dict[str, Any], seed: int
) -> Study:
    explained = [messages.explain(code) for code in rows.status]
    numbers = (design.duration, design.dt, design.first_voltage, design.first_gate)
    return Study(
        truth=checks.model_of(design.params).params,
        held=held.params,
        design=dict(zip(DESIGN, map(float, numbers), strict=True)),
        free=list(free),
        status=[name for name, _ in explained],
        reason=[reason for _, reason in explained],
        estimates=np.asarray(rows.values),
        se=np.sqrt(np.diagonal(rows.covariance, axis1=1, axis2=2)),
        interval=np.asarray(rows.interval),
        iterates=None if rows.iterates is None else np.asarray(rows.iterates),
        settings=settings,
        seed=seed,
        versions=library_versions(),
    )


def study(
    design: Design | Sequence[Design] | None = None,
    *,
    replicates: int = 100,
    held: checks.Values = None,
    iterates: bool = False,
    seed: int = 0,
    memory_mib: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[Options],
) -> Any:
    """Simulate and fit `replicates` traces, batched over all devices. By default, the paper's study.

    Returns a `Study`, or one for each design of a list; the designs run as one batch, on the same
    random numbers. Parameters that are not free are held at the truth, or at the values in `held`.
    With a `checkpoint` folder, a repeated call skips the chunks that are done.
    """
    designs: list[Any] = list(design) if isinstance(design, list | tuple) else [design or Design()]
    if not designs or not all(isinstance(one, Design) for one in designs):
        raise OptionError(
            "A study takes a Design or a list of them, as in study(Design(params, duration=400))."
        )
    checks.whole_number(replicates, "The number of replicates", 1)
    given, wrong = option_rules.stated(options), checks.given_values(held)
    free = option_rules.free_parameters(given.get("free"), wrong, PAPER_FREE)
    truths = [checks.model_of(one.params) for one in designs]
    models = [truth.replace(**wrong) for truth in truths]
    setups = [
        make_setup(one, truth, simulated_space(model, free, given), given)
        for one, truth, model in zip(designs, truths, models, strict=True)
    ]
    samples = max(int(setup.intervals) for setup in setups) + 1
    recipe = make_recipe(given, free, samples, max(one.dt for one in designs), iterates)
    folder = Path(checkpoint) if checkpoint else None
    rows = run_study(
        setups,
        recipe,
        replicates,
        checks.seed(seed),
        memory_mib=memory_mib,
        checkpoint=folder,
        progress=progress,
    )
    studies = []
    for k, (one, model) in enumerate(zip(designs, models, strict=True)):
        settings = option_rules.describe_settings(recipe.settings, given) | {"u0": _known_gate(one, given)}
        own_rows = mapping.take(rows, slice(k * replicates, (k + 1) * replicates))
        studies.append(_result(one, model, free, own_rows, settings, int(seed)))
    return studies if isinstance(design, list | tuple) else studies[0]
