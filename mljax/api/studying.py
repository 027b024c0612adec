"""Simulation studies."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack, overload

from mljax import limits
from mljax.api import checks
from mljax.api import options as option_rules
from mljax.api.designs import (
    Design,
    arms_of,
    make_scenario,
    plan_study,
    require_feasible,
    samples_of,
    with_simulator,
)
from mljax.api.options import Options
from mljax.batch import mapping
from mljax.errors import OptionError
from mljax.results.records import Study
from mljax.workflows import spaces
from mljax.workflows.describing_study import Arm, make_study, origin_of
from mljax.workflows.replicate import StudyPlan
from mljax.workflows.study import run_study


def _plan(arms: list[Arm], free: tuple[str, ...], iterates: bool) -> StudyPlan:
    """One batch takes the longest design's samples, and the most demanding one's substeps."""
    samples, dt = max(samples_of(arm.protocol) for arm in arms), max(arm.protocol.dt for arm in arms)
    plans = [plan_study(arm.given, free, arm.held, samples, arm.protocol.dt, iterates) for arm in arms]
    return with_simulator(max(plans, key=lambda plan: plan.settings.likelihood.substeps or 0), dt)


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
    held: checks.Params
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
    held: checks.Params = None,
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
    given = option_rules.stated(options)
    wrong = checks.given_values(held, spaces.neuron_of(given))
    free, arms = option_rules.free_parameters(given, wrong), arms_of(designs, given, wrong)
    plan = _plan(arms, free, iterates)
    _require_storable(len(designs) * replicates, plan, len(free))
    estimated = spaces.with_noise_laws(free, plan.settings, given, wrong)
    scenarios = [
        make_scenario(
            arm.protocol, arm.truth, spaces.simulated_space(arm.held, estimated, arm.given), arm.given
        )
        for arm in arms
    ]
    require_feasible(plan, scenarios[0].space)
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
    for k, (arm, scenario) in enumerate(zip(arms, scenarios, strict=True)):
        own_rows = mapping.take(rows, slice(k * replicates, (k + 1) * replicates))
        origin = origin_of(own_rows.maker, makers)
        studies.append(make_study(arm, scenario.space, own_rows, plan, seed=int(seed), **origin))
        for warning in studies[-1].warnings:
            warnings.warn(warning, stacklevel=2)
    return studies if isinstance(design, list | tuple) else studies[0]
