"""Which current changed in a paired design: each cell is compared with itself, and the evidence is pooled."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import scipy  # which loads a submodule only once it is used

from mljax.choices import SEVERAL
from mljax.errors import InputError
from mljax.jobs.compare.answers import verdict_of
from mljax.jobs.compare.comparison_job import compare_sweeps, request_for
from mljax.jobs.compare.currents_evidence import SIZES
from mljax.jobs.compare.size_curves import Curve
from mljax.jobs.compare.weighing import pooled, quantiles, weigh
from mljax.jobs.given_traces import mode_of
from mljax.jobs.options import Options
from mljax.jobs.population.design.grouping import Grouping
from mljax.jobs.population.design.nesting import CELL
from mljax.jobs.population.population_fields import Block, Effect
from mljax.jobs.population.population_job import Cohort
from mljax.jobs.population.population_result import Population
from mljax.model.changes import sizes_of
from mljax.model.kinds import LEAK
from mljax.objectives.balance.constants import CONSTANTS
from mljax.objectives.chosen import neuron_of
from mljax.recordings.trace import Trace
from mljax.solvers.uncertainty import Z_95

_log = logging.getLogger("mljax")

Pair = tuple[list[int], list[int]]  # the rows of one cell in the reference group, and in the other


def _pairs(grouping: Grouping) -> Iterator[tuple[str, list[Pair]]]:
    """For each term that two cells or more show by themselves. All other columns must agree."""
    matrix, terms = grouping.matrix, np.array(grouping.terms)
    for column in filter(lambda one: one.makes_groups, grouping.covariates):
        own, alike = np.isin(terms, column.terms), dict[tuple, list[int]]()
        for row, cell in enumerate(grouping.units[CELL]):
            alike.setdefault((cell, *matrix[row, ~own]), []).append(row)
        for k in np.flatnonzero(own):
            # Two numbers are groups only if they lie one apart, since a trend's effect is that of one unit.
            later = matrix[:, k] == matrix[:, k].min() + 1
            first = matrix[:, own].sum(1) == matrix[:, k].min()
            pairs = [
                ([x for x in rows if first[x]], [x for x in rows if later[x]]) for rows in alike.values()
            ]
            if len(whole := [pair for pair in pairs if all(pair)]) > 1:
                yield str(terms[k]), whole


def _sweeps(cohort: Cohort, rows: Sequence[int]) -> list[Trace]:
    each = [cohort.problems[k] for k in rows]
    return [x for one in each for x in (*one.recorded, *one.unseen, *one.clamped, *one.clamped_unseen)]


def _compared(cohort: Cohort, pair: Pair) -> dict[str, np.ndarray]:
    """The curves, as a checkpoint holds them."""
    recordings, request = [_sweeps(cohort, rows) for rows in pair], cohort.request
    options = {
        name: x for name, x in request.given.items() if name in ("free", "priors", "bounds", "settling")
    }
    options["model"] = neuron_of(request.given)
    request = request_for(cast(Options, options), request.held, mode_of(recordings[0]))
    curves = compare_sweeps(recordings, request, cohort.memory_mib).curves
    rows = ((one.kind, " ".join(one.channels), one.is_shift, one.log_likelihood) for one in curves)
    return dict(zip(Curve._fields, map(np.array, zip(*rows, strict=True)), strict=True))


def _curves(cohort: Cohort, pair: Pair) -> list[Curve]:
    name = f"compared {[[cohort.names[k] for k in rows] for rows in pair]}"
    kept = cohort.memory.recall(name, partial(_compared, cohort, pair))
    rows = zip(*(kept[field] for field in Curve._fields), strict=True)
    return [Curve(str(kind), tuple(names.split()), bool(shifts), x) for kind, names, shifts, x in rows]


def _effect(channel: str, curves: Sequence[Curve], masses: np.ndarray, cells: int) -> Effect:
    """Over all hypotheses. Where the channel is not the one that changed, it has only drifted."""
    mass, drift = (
        np.zeros(len(SIZES)),
        (CONSTANTS.leak_drift if channel == LEAK else CONSTANTS.channel_drift) / math.sqrt(cells),
    )
    for curve, own in zip(curves, masses, strict=True):
        if channel not in curve.channels or curve.is_shift:
            density = scipy.stats.norm.pdf(SIZES, 0, CONSTANTS.each_block if curve.kind == SEVERAL else drift)
            own = own.sum() * density / density.sum()
        mass += own
    value, low, high = quantiles(mass).tolist()
    p = min(1.0, 2 * float(min(mass[SIZES < 1e-6].sum(), mass[SIZES > -1e-6].sum())))
    return Effect(
        value=value, se=(high - low) / (2 * Z_95), interval=[low, high], p=p, p_adjusted=p, df=math.inf
    )


def with_blocks(population: Population, cohort: Cohort, grouping: Grouping) -> Population:
    """For real cells, whose separate fits differ by more than a block. The conductances' effects follow."""
    if not cohort.request.method.settings({})["tracking"]:
        return population
    blocks, effects, warnings = {}, dict(population.effects), list(population.warnings)
    for term, pairs in _pairs(grouping):
        _log.info("Comparing each cell's recordings")
        each = {}
        for pair in pairs:
            try:
                each[population.names[pair[1][0]]] = _curves(cohort, pair)
            except InputError as error:
                warnings.append(
                    f"{population.names[pair[1][0]]} is left out of the search for a block. {error}"
                )
        if len(each) < 2:
            continue
        weighed = weigh(curves := pooled(list(each.values())))
        alone = {name: weigh(own).changed for name, own in each.items()}
        blocks[term] = Block(
            changed=weighed.changed,
            verdict=verdict_of(*weighed[:3]),
            candidates=weighed.candidates,
            others=weighed.others,
            cells=alone,
        )
        effects[term] = effects[term] | {
            size: _effect(name, curves, weighed.masses, len(each))
            for name, size in sizes_of(population.model).items()
            if size in effects[term]
        }
    note = (
        "In a paired comparison, the effects on the channels' conductances come from each cell's joint fit."
    )
    return replace(
        population,
        blocks=blocks,
        effects=effects,
        warnings=warnings,
        notes=population.notes + [note] * bool(blocks),
    )
