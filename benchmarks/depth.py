"""The trips through loops that must follow one another in a whole replicate. On a GPU, they set its time."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.extend.core

import mljax
from mljax.estimation.bootstrap import CLIMB_STEPS
from mljax.methods.direct.direct_method import SCALAR_SEARCH_STEPS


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


def of_replicate(*, accelerator: bool, **options: Any) -> int:
    """At worst: from the simulation to the standard errors, with every climb using all its steps."""
    with mock.patch("mljax.numerics.recursions.parallel_in_time", return_value=accelerator):
        jax.clear_caches()
        program = jax.make_jaxpr(partial(mljax.replicate, **options))(jax.random.key(0))
        jax.clear_caches()
    # The search, unless the paper's start is given; one evaluation after SAEM; and the resamples.
    budgets = [SCALAR_SEARCH_STEPS] * ("preset" not in options) + [1] * (options.get("method") != "direct")
    left = iter(budgets + [CLIMB_STEPS] * ("bootstrap" in options))
    trips = loop_trips(program.jaxpr, left)
    assert next(left, None) is None, "A climb was not found"
    return trips
