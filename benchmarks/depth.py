"""The trips through loops that must follow one another in a whole job. On a GPU, they set its time.

Each count is the worst case.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.extend.core
import numpy as np

import mljax
from mljax.api.fitting import make_request
from mljax.batch.runs import call
from mljax.estimation.bootstrap import CLIMB_STEPS
from mljax.firing import match, quick_paths
from mljax.firing.measurement import MEDIAN_BISECTIONS
from mljax.methods.base import Observed, Prepared
from mljax.methods.direct.direct_method import FINISHING_STEPS, GENERAL_SEARCH_STEPS, SCALAR_SEARCH_STEPS
from mljax.numerics import strategy
from mljax.populations.joint_fit import TILTED_ROUNDS
from mljax.workflows import problems

Count = Callable[..., int]


def loop_trips(program: Any, budgets: Iterator[int]) -> int:
    """Each loop of unknown length takes the next of `budgets`. A choice counts for its longest branch."""
    total = 0
    for equation in program.eqns:
        kind, params = equation.primitive.name, equation.params
        repeats = next(budgets) if kind == "while" else 1
        inner = max((loop_trips(one, budgets) for one in jax.extend.core.jaxprs_in_params(params)), default=0)
        if kind == "scan":
            length, unroll = params["length"], params["unroll"]
            own = 0 if unroll == 0 or unroll >= length else -(-length // unroll)
            total += own + length * inner
        else:
            total += repeats * (inner + (kind == "while"))
    return total


@contextmanager
def on_path(*, accelerator: bool, lower: bool = False) -> Iterator[Count]:
    """Gives the function that counts the trips of `function(*arguments)`, and may `lower` it for CUDA."""

    def count(function: Callable[..., Any], budgets: Sequence[int], *arguments: Any) -> int:
        leaves, structure = jax.tree.flatten(arguments)
        traced = jax.jit(lambda *x: function(*jax.tree.unflatten(structure, x))).trace(*leaves)
        trips = loop_trips(traced.jaxpr.jaxpr, left := iter(budgets))
        assert next(left, None) is None, "A loop was not found"
        if lower:
            assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
        return trips

    with (
        strategy.using(accelerated=accelerator),
        mock.patch("mljax.batch.padding.roomy", lambda series: series),  # a CPU skips that padding
    ):
        jax.clear_caches()
        yield count
        jax.clear_caches()


def of_replicate(count: Count, **options: Any) -> int:
    """From the simulation to the standard errors."""
    steps = GENERAL_SEARCH_STEPS if "model" in options else SCALAR_SEARCH_STEPS
    # The search, unless the paper's start is given; one evaluation after SAEM; and the resamples.
    budgets = [steps] * ("preset" not in options) + [1] * (options.get("method") != "direct")
    budgets += [CLIMB_STEPS] * ("bootstrap" in options)
    return count(partial(mljax.replicate, **options), budgets, jax.random.key(0))


def _prepared(traces: list[mljax.Trace], **options: Any) -> Prepared:
    return problems.prepare(
        problems.CellSweeps(traces), make_request(None, None, None, None, 0, options)
    ).prepared


def stepped_cell() -> Prepared:
    """Four sweeps of 800 ms, to be fitted by `adaptive`."""
    time, traces = np.arange(0, 800, 0.1), []
    for amplitude in (-100, 200, 400, 600):
        current = amplitude * ((time >= 100) & (time < 600)).astype(float)
        run = mljax.simulate(
            {"I": 0.0, "gain": 0.01}, model="adaptive", dt=0.1, duration=time[-1], current=current
        )
        traces.append(mljax.Trace(run.voltage, 0.1, current))
    return _prepared(traces, model="adaptive")


def papers_cell() -> Prepared:
    return _prepared([mljax.Trace(mljax.simulate({"I": 5.5}).voltage, 0.1)])


def _of_climb(count: Count, cell: Prepared, steps: int) -> int:
    space, spikes = cell.free.space, np.array(True)
    return count(lambda *x: cell.method.climb(*x, call), [steps], space.lower, space, cell.series, spikes)


def of_tracking(count: Count, cell: Prepared) -> int:
    return _of_climb(count, cell, cell.method.search.steps)


def of_match(count: Count, cell: Prepared) -> int:
    """Every search is made, and every simulation uses all of its steps. The checks come before and after."""
    space, (_, comparison, aim) = cell.free.space, cell.target
    origin = match.Origin(space.lower, np.outer(space.lower, space.lower))
    rows = quick_paths.most_rows(aim.runs.current.shape[1], aim.runs.spikes.shape[1])
    medians = [MEDIAN_BISECTIONS] * 2
    arguments = origin, space, aim, np.int32(0), np.float32(1), jax.random.key(0)
    attempt, rounds = partial(match.attempt_match, comparison=comparison), comparison.attempts[-1].rounds
    check, search = (
        count(attempt, [ensembles, rows, *medians], *arguments) for ensembles in (1, 2 * rounds + 2)
    )
    return 3 * check + search * (len(comparison.attempts) - 1) // (
        comparison.at_once if strategy.accelerated() else 1
    )


def of_population(count: Count, cell: Prepared) -> int:
    """Each cell's climbs, alone and then in every joint round. All cells go side by side."""
    method, space = cell.method, cell.free.space
    rounds, steps, first_steps = method.joint_effort
    climbs = [method.search.steps, FINISHING_STEPS, first_steps, first_steps]
    climbs += [steps] * (rounds - 1 + TILTED_ROUNDS) + [1] * (len(space.free) + 1)
    observed = Observed._make([cell.series, *[None] * 5])
    starts = count(lambda *x: method.starts(*x, call), [], space, observed)
    # Each climb may take one more evaluation, at its answer.
    return starts + _of_climb(count, cell, sum(climbs) + len(climbs))
