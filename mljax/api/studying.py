"""Simulation studies."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from mljax import limits, provenance
from mljax.api import checks
from mljax.api import options as option_rules
from mljax.api.options import Options
from mljax.api.simulating import intervals_of, require_simulable
from mljax.batch import mapping
from mljax.batch.padding import working_dtype
from mljax.batch.study import Rows, bytes_per_replicate, run_study
from mljax.errors import OptionError
from mljax.estimation.bounds import LOOSE_BOUNDS
from mljax.estimation.replicate import Recipe, Setup
from mljax.estimation.space import Space, make_space
from mljax.model.parameters import Model
from mljax.model.series import UNKNOWN_GATE
from mljax.model.simulation import substeps_for
from mljax.names import PAPER_FREE
from mljax.recordings.trace import MIN_SAMPLES
from mljax.report import messages
from mljax.report.paper import DESIGN
from mljax.report.results import Study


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
    limits.require_step(dt)
    recipe = Recipe(settings, samples, substeps_for(dt), random_start, given.get("bootstrap") or 0, iterates)
    require_simulable(samples * (1 + recipe.resamples), recipe.substeps)
    option_rules.require_affordable(settings, samples, bytes_per_replicate(recipe, len(free)))
    return recipe


def simulated_space(held: Model, free: tuple[str, ...], given: Mapping[str, Any]) -> Space:
    bounds = option_rules.with_user_bounds(LOOSE_BOUNDS, given, free)
    return make_space(held, free, bounds, working_dtype())


def _known_gate(design: Design, given: Mapping[str, Any]) -> float | None:
    """The paper's design fixes the first gate, and its unguided particles are too few to find it as well."""
    return given.get("u0", design.first_gate if "preset" in given else None)


def samples_of(design: Design) -> int:
    intervals = intervals_of(design.duration, design.dt)
    if not MIN_SAMPLES <= intervals <= limits.SAMPLES:
        raise OptionError(
            f"A replicate needs {MIN_SAMPLES} to {limits.SAMPLES:,} samples, not {intervals:,}. "
            "Change the duration."
        )
    return intervals + 1


def make_setup(design: Design, truth: Model, space: Space, given: Mapping[str, Any]) -> Setup:
    intervals, heavy = samples_of(design) - 1, isinstance(design.params, Mapping) and "tail" in design.params
    first = checks.finite(design.first_voltage, "first_voltage"), checks.gate_value(design.first_gate)
    known = _known_gate(design, given) or UNKNOWN_GATE
    numbers: list[Any] = [
        *np.array([intervals, substeps_for(design.dt)], np.int32),
        *np.array([design.dt, *first, known], working_dtype()),
    ]
    truth = truth.astype(working_dtype())
    numbers.append(truth.tail if heavy else None)
    return Setup(truth, space, *numbers)


def _origin(maker: np.ndarray, makers: list[dict[str, str]]) -> dict[str, Any]:
    """Which code computed the replicates. `makers[0]` is the running one."""
    others, cautions = [], []
    for k, versions in enumerate(makers):
        if k and (count := int((maker == k).sum())):
            edges = np.flatnonzero(np.diff(maker == k, prepend=False, append=False))
            others.append({"versions": versions, "replicates": edges.reshape(-1, 2).tolist()})
            difference = provenance.differences(versions, makers[0])
            cautions.append(messages.other_code(f"{count:,} of {len(maker):,} replicates come", difference))
    return {"versions": makers[maker.min()], "other_code": others, "warnings": cautions}


def _result(design: Design, held: Model, free: tuple[str, ...], rows: Rows, **record: Any) -> Study:
    """An estimated tail comes last in `rows`, and is left out."""
    explained, size = [messages.explain(code) for code in rows.status.tolist()], len(free)
    numbers = (design.duration, design.dt, design.first_voltage, design.first_gate)
    tail = {name: value for name, value in checks.given_values(design.params).items() if name == "tail"}
    return Study(
        truth=checks.model_of(design.params).params,
        held=held.params,
        design=dict(zip(DESIGN, map(float, numbers), strict=True)) | tail,
        free=list(free),
        status=[name for name, _ in explained],
        reason=[reason for _, reason in explained],
        estimates=rows.values[:, :size],
        se=rows.se[:, :size],
        interval=rows.interval[:, :size],
        iterates=None if rows.iterates is None else rows.iterates[..., :size],
        **record,
    )


def _require_storable(replicates: int, recipe: Recipe, parameters: int) -> None:
    limits.require_within(
        replicates, limits.REPLICATES, "replicates", "Split the study, with a seed for each part"
    )
    if recipe.iterates and recipe.settings.saem is not None:
        values = replicates * (recipe.settings.saem.iterations + 1) * parameters
        limits.require_within(
            values, limits.RETURNED_VALUES, "iterates", "Use fewer replicates or iterations"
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
    checks.whole_number(replicates, "The number of replicates", 1, limits.REPLICATES)
    limits.require_within(len(designs), limits.DESIGNS, "designs", "Split the grid")
    checks.memory_budget(memory_mib)
    given, wrong = option_rules.stated(options), checks.given_values(held)
    free = option_rules.free_parameters(given.get("free"), wrong, PAPER_FREE)
    truths = [checks.model_of(one.params) for one in designs]
    models = [truth.replace(**wrong) for truth in truths]
    recipe = make_recipe(given, free, max(map(samples_of, designs)), max(one.dt for one in designs), iterates)
    _require_storable(len(designs) * replicates, recipe, len(free))
    estimated = option_rules.with_tail(free, recipe.settings, wrong)
    setups = [
        make_setup(one, truth, simulated_space(model, estimated, given), given)
        for one, truth, model in zip(designs, truths, models, strict=True)
    ]
    if len({setup.tail is None for setup in setups}) > 1:
        raise OptionError("Designs that run as one batch must all have a tail, or none. Run two studies.")
    folder = Path(checkpoint) if checkpoint else None
    rows, makers = run_study(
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
        origin = _origin(own_rows.maker, makers)
        studies.append(_result(one, model, free, own_rows, settings=settings, seed=int(seed), **origin))
        for warning in origin["warnings"]:
            warnings.warn(warning, stacklevel=2)
    return studies if isinstance(design, list | tuple) else studies[0]
