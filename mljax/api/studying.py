"""Simulation studies."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack, overload

import numpy as np

from mljax import limits, provenance
from mljax.api import checks
from mljax.api import options as option_rules
from mljax.api.options import Options
from mljax.api.simulating import intervals_of, require_simulable
from mljax.batch import mapping
from mljax.batch.padding import working_dtype
from mljax.errors import OptionError
from mljax.estimation.settings import describe_settings, require_affordable
from mljax.estimation.space import Space, make_space
from mljax.model.bounds import LOOSE_BOUNDS
from mljax.model.names import PAPER_FREE
from mljax.model.parameters import Cell
from mljax.model.series import UNKNOWN_GATE
from mljax.model.simulation import substeps_for
from mljax.recordings.trace import MIN_SAMPLES
from mljax.results import messages
from mljax.results.paper import DESIGN
from mljax.results.records import Study
from mljax.workflows import spaces
from mljax.workflows.replicate import Scenario, StudyPlan
from mljax.workflows.study import Rows, bytes_per_replicate, run_study


@dataclass(frozen=True)
class Design:
    """The true parameters, and how each replicate is sampled. The defaults are the paper's."""

    params: checks.Values = None
    duration: float = DESIGN["duration_ms"]
    dt: float = DESIGN["dt_ms"]
    first_voltage: float = DESIGN["first_voltage"]
    first_gate: float = DESIGN["first_gate"]


def plan_study(
    given: Mapping[str, Any], free: tuple[str, ...], samples: int, dt: float, iterates: bool
) -> StudyPlan:
    settings = option_rules.make_estimator(given, free, recorded=False, has_start="preset" in given)
    random_start = not settings.climb_first
    if iterates and settings.saem is None:
        raise OptionError("Only SAEM has iterates. Use method='saem'.")
    limits.require_step(dt)
    plan = StudyPlan(settings, samples, substeps_for(dt), random_start, given.get("bootstrap") or 0, iterates)
    require_simulable(samples * (1 + plan.resamples), plan.substeps)
    require_affordable(settings, samples, bytes_per_replicate(plan, len(free)))
    return plan


def simulated_space(held: Cell, free: tuple[str, ...], given: Mapping[str, Any]) -> Space:
    bounds = spaces.with_user_bounds(LOOSE_BOUNDS, given, free)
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


def make_scenario(design: Design, truth: Cell, space: Space, given: Mapping[str, Any]) -> Scenario:
    intervals, heavy = samples_of(design) - 1, isinstance(design.params, Mapping) and "tail" in design.params
    first = checks.finite(design.first_voltage, "first_voltage"), checks.gate_value(design.first_gate)
    known = _known_gate(design, given) or UNKNOWN_GATE
    numbers: list[Any] = [
        *np.array([intervals, substeps_for(design.dt)], np.int32),
        *np.array([design.dt, *first, known], working_dtype()),
    ]
    truth = truth.astype(working_dtype())
    numbers.append(truth.tail if heavy else None)
    return Scenario(truth, space, *numbers)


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


def _result(design: Design, held: Cell, free: tuple[str, ...], rows: Rows, **record: Any) -> Study:
    """An estimated tail comes last in `rows`, and is left out."""
    explained, size = [messages.explain(code) for code in rows.status.tolist()], len(free)
    numbers = (design.duration, design.dt, design.first_voltage, design.first_gate)
    tail = {name: value for name, value in checks.given_values(design.params).items() if name == "tail"}
    return Study(
        truth=checks.cell_of(design.params).params,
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


def _require_storable(replicates: int, plan: StudyPlan, parameters: int) -> None:
    limits.require_within(
        replicates, limits.REPLICATES, "replicates", "Split the study, with a seed for each part"
    )
    if plan.iterates and plan.settings.saem is not None:
        values = replicates * (plan.settings.saem.iterations + 1) * parameters
        limits.require_within(
            values, limits.RETURNED_VALUES, "iterates", "Use fewer replicates or iterations"
        )


class _Keywords(Options, total=False):
    replicates: int
    held: checks.Values
    iterates: bool
    seed: int
    memory_mib: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: mapping.Progress | None


@overload
def study(design: Design | None = None, **keywords: Unpack[_Keywords]) -> Study: ...
@overload
def study(design: Sequence[Design], **keywords: Unpack[_Keywords]) -> list[Study]: ...
def study(
    design: Design | Sequence[Design] | None = None,
    *,
    replicates: int = 100,
    held: checks.Values = None,
    iterates: bool = False,
    seed: int = 0,
    memory_mib: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: mapping.Progress | None = None,
    **options: Unpack[Options],
) -> Study | list[Study]:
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
    truths = [checks.cell_of(one.params) for one in designs]
    cells = [truth.replace(**wrong) for truth in truths]
    plan = plan_study(given, free, max(map(samples_of, designs)), max(one.dt for one in designs), iterates)
    _require_storable(len(designs) * replicates, plan, len(free))
    estimated = spaces.with_tail(free, plan.settings, wrong)
    scenarios = [
        make_scenario(one, truth, simulated_space(cell, estimated, given), given)
        for one, truth, cell in zip(designs, truths, cells, strict=True)
    ]
    if len({scenario.tail is None for scenario in scenarios}) > 1:
        raise OptionError("Designs that run as one batch must all have a tail, or none. Run two studies.")
    folder = Path(checkpoint) if checkpoint else None
    rows, makers = run_study(
        scenarios,
        plan,
        replicates,
        checks.seed(seed),
        memory_mib=memory_mib,
        checkpoint=folder,
        progress=progress,
    )
    studies = []
    for k, (one, cell) in enumerate(zip(designs, cells, strict=True)):
        settings = describe_settings(plan.settings, given) | {"u0": _known_gate(one, given)}
        own_rows = mapping.take(rows, slice(k * replicates, (k + 1) * replicates))
        origin = _origin(own_rows.maker, makers)
        studies.append(_result(one, cell, free, own_rows, settings=settings, seed=int(seed), **origin))
        for warning in origin["warnings"]:
            warnings.warn(warning, stacklevel=2)
    return studies if isinstance(design, list | tuple) else studies[0]
