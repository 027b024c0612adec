"""Fit a population of cells, and compare its groups."""

import hashlib
import os
import warnings
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Unpack, get_args

import numpy as np
from numpy.typing import ArrayLike

from mljax import checks, choices, limits
from mljax.batch.mapping import Progress
from mljax.checks import Names, names_in
from mljax.errors import InputError, OptionError
from mljax.jobs.fit.fitting import make_request, usable_sweeps
from mljax.jobs.fit.problems import CellSweeps, held_out, prepare_alike
from mljax.jobs.given_traces import Data, is_collection, mode_of
from mljax.jobs.options import Options
from mljax.jobs.population.blocks import with_blocks
from mljax.jobs.population.comparing_groups import compare
from mljax.jobs.population.conclusions import make_population
from mljax.jobs.population.design.covariates import Table, label_of_value
from mljax.jobs.population.design.grouping import Grouping, distinct_names, make_grouping
from mljax.jobs.population.design.nesting import CELL
from mljax.jobs.population.design.varying import varying
from mljax.jobs.population.population_job import make_cohort
from mljax.jobs.population.population_result import Population
from mljax.methods.base import FitRequest, Method
from mljax.model import arguments
from mljax.objectives.chosen import Chosen
from mljax.recordings.current_units import compare_units
from mljax.recordings.trace import recorded_signal

if TYPE_CHECKING:
    from pandas import DataFrame


def require_joinable(method: Method, given: Chosen) -> None:
    if method.name not in get_args(choices.JointMethod) or "preset" in given or given.get("bootstrap"):
        raise OptionError(
            "A population is fitted by the method direct, tracking or clamp, without a preset or a "
            "bootstrap. Leave out --method, --preset and --bootstrap."
        )


def _columns(table: "Table | DataFrame | None", count: int) -> dict[str, list[object]]:
    if table is None:
        return {}
    if not hasattr(table, "items"):
        raise OptionError("The table maps each column's name to a value for each cell, as a DataFrame does.")
    columns = {}
    for name, column in table.items():
        if isinstance(column, str | Mapping) or not hasattr(column, "__len__") or len(column) != count:
            raise OptionError(f"The column {name!r} needs a list of {count} values, one for each cell.")
        columns[str(name)] = [x.item() if isinstance(x, np.generic) else x for x in column]
    return columns


def cell_sweeps(name: str, data: Data, dt: ArrayLike | None, hold_out: bool) -> tuple[CellSweeps, list[str]]:
    """Also a warning for each sweep that is left out."""
    try:
        traces, faults = usable_sweeps(data, dt, None, hold_out)
        return held_out(traces) if hold_out else CellSweeps(traces), [f"{name}: {fault}" for fault in faults]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def copies(names: Sequence[str], cells: Sequence[CellSweeps]) -> list[str]:
    """A warning for each recording that has a sweep of an earlier one."""
    owners, warnings = dict[bytes, int](), dict[int, str]()
    for k, cell in enumerate(cells):
        for trace in (*cell.fitted, *cell.unseen):
            first = owners.setdefault(hashlib.sha256(recorded_signal(trace).tobytes()).digest(), k)
            if first != k and np.ptp(recorded_signal(trace)) > 0:
                warnings[k] = (
                    f"{names[k]} has the very same sweep as {names[first]}, so one recording counts twice. "
                    "Check whether a file is a copy."
                )
    return list(warnings.values())


def fit_cells(
    cells: Sequence[CellSweeps],
    names: list[str],
    grouping: Grouping,
    vary: Names,
    request: FitRequest,
    memory_mib: float | None,
    checkpoint: Path | None,
    progress: Progress | None,
) -> Population:
    """For the command line too, which chooses the sweeps by its table."""
    problems = prepare_alike(cells, request)
    spaces = [problem.prepared.free.space for problem in problems]
    if odd := [name for name, space in zip(names, spaces, strict=True) if space.free != spaces[0].free]:
        raise InputError(
            f"Only one of {names[0]} and {odd[0]} has a changing current, or a voltage clamp beside it. Give "
            "that for all or none."
        )
    units = {trace.current_unit for cell in cells for trace in cell.fitted if trace.current is not None}
    if len(units) > 1:
        doubts = compare_units([trace for cell in cells for trace in cell.fitted])
        grouping = grouping._replace(warnings=grouping.warnings + doubts)
    chosen = varying(spaces[0].held.neuron, spaces[0].free, None if vary is None else names_in(vary))
    slopes = sum(slope.contrasts.shape[1] for slope in grouping.coded.slopes.values())
    coefficients = len(spaces[0].free) + len(chosen) * (1 + len(grouping.terms) + slopes)
    limits.require_within(
        len(cells) * coefficients**2,
        limits.POPULATION_VALUES,
        "cells times coefficients squared",
        "Let fewer parameters --vary",
    )
    cohort = make_cohort(problems, chosen, request, memory_mib, checkpoint, progress)
    found = make_population(cohort, compare(cohort, grouping.coded), grouping, names)
    return with_blocks(found, cohort, grouping)


def population(
    cells: Sequence[Data],
    table: "Table | DataFrame | None" = None,
    *,
    by: Names = None,
    within: Names = None,
    groups: Names = None,
    vary: Names = None,
    reference: Mapping[str, object] | None = None,
    dt: ArrayLike | None = None,
    params: arguments.Params = None,
    start: arguments.Params = None,
    hold_out: bool | None = None,
    match_firing: bool | None = None,
    thin: int | None = None,
    seed: int = 0,
    memory_mib: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    **options: Unpack[Options],
) -> Population:
    """Fit many cells jointly, as a nonlinear mixed-effects model, and test what differs between them.

    Args:
        cells: A `Trace`, or a list of them, for each cell. In a paired design, each recording is an entry.
        table: A value for each entry of `cells`, by the column's name. A DataFrame serves. Entries that have
            the same value in a column `cell` are recordings of one cell, such as before and after a drug.
        by: The columns whose effects are wanted. Text makes groups, and numbers make a trend.
        within: The column that nests the cells, such as "animal"; or several, from the outermost. If each
            genotype has its own animal 1, give ["genotype", "animal"].
        groups: The columns of `by` whose numbers stand for groups.
        vary: The parameters that differ between cells, and may have effects. The other free parameters are
            common to all. By default all vary, but for the noise of the gates.
        reference: For any column of `by`, the group that the others are compared with. By default it is the
            first. For numbers it is the value at which `typical` holds: 0 if that occurs, or else their mean.
        dt: The time step in ms, if the cells are given as arrays.
        params: Values by name, at which those parameters are held.
        start: An initial value for every free parameter, in place of the automatic search.
        hold_out: Fit a few of each cell's sweeps, and predict the others. By default only "tracking" does.
        match_firing: Move each cell on to the nearest model that fires like it, as `fit` can.
        thin: Keep every n-th sample. By default the rate suits the spikes.
        seed: Of the random numbers.
        memory_mib: The working memory for a chunk of cells, in MiB.
        checkpoint: A folder for finished steps, so that a repeated call skips them.
        progress: Called with the number of fits done and their total. Each cell is fitted alone and then
            jointly, and so counts twice.
        **options: The neuron, the method and its settings, as `Options` lists them.
    """
    request = make_request(params, start, thin, match_firing, seed, options, clamp=mode_of(cells))
    require_joinable(request.method, request.given)
    checks.memory_budget(memory_mib)
    if not is_collection(cells) or len(cells) < 2:
        raise OptionError("A population takes a list with an entry for each cell, and needs at least two.")
    limits.require_within(len(cells), limits.RECORDINGS, "recordings", "Split the population")
    columns = _columns(table, len(cells))
    names = (
        [f"cell {k}" for k in range(len(cells))]
        if CELL not in columns
        else list(map(label_of_value, columns[CELL]))
    )
    grouping = make_grouping(
        columns, names_in(by), names_in(within), reference or {}, names, names_in(groups)
    )
    names = distinct_names(names, grouping)
    hold_out = request.method.holds_out_by_default if hold_out is None else hold_out
    sweeps, faults = zip(
        *(cell_sweeps(name, data, dt, hold_out) for name, data in zip(names, cells, strict=True)), strict=True
    )
    doubts = [*chain.from_iterable(faults), *copies(names, sweeps)]
    grouping = grouping._replace(warnings=grouping.warnings + doubts)
    for warning in grouping.warnings:
        warnings.warn(warning, stacklevel=2)
    return fit_cells(
        sweeps, names, grouping, vary, request, memory_mib, Path(checkpoint) if checkpoint else None, progress
    )
