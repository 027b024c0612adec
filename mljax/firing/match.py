"""The match: move from a method's optimum to a nearby model that, running free, fires like the recording.

The search is the same for every method. A `Comparison` says what it compares.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.batch import mapping, programs
from mljax.batch.runs import Run
from mljax.estimation.optimum import Optimum, has_model
from mljax.estimation.space import Space
from mljax.firing import ensemble
from mljax.firing.measurement import Check, Firing, RecordedFiring
from mljax.numerics.linalg import dot

Aim = TypeVar("Aim")  # what a comparison knows of the recording
Seen = TypeVar("Seen")  # and of a simulation


class Attempt(NamedTuple):
    rounds: int
    reach: float  # the log-likelihood that a probe may give up, for each sample
    from_rival: bool = False  # start from another maximum, where the search found one


class Origin(NamedTuple):
    position: Array
    information: Array  # the data's, for one sample


class Matched(NamedTuple):
    position: Array
    cost: Array  # the attempt with the least is kept
    mismatch: Array  # the worst, in tolerances
    check: Check | None = None


programs.register(Check, Firing, Matched)


class Comparison(ABC, Generic[Aim, Seen]):
    attempts: ClassVar[tuple[Attempt, ...]]
    good_enough: ClassVar[float]  # the mismatch at which no more attempts are made
    steadiness: float  # the price of differing from one run to the next

    @abstractmethod
    def spread(self, origin: Origin, space: Space, reach: Array) -> Array:
        """The matrix that turns a standard normal vector into a step of about the price allowed."""

    @abstractmethod
    def residuals(
        self, positions: Array, noises: Array, space: Space, aim: Aim, key: Array
    ) -> tuple[Array, Seen]:
        """A row for each position. Those with the same number in `noises` meet the same noise."""

    @abstractmethod
    def judge(self, position: Array, cost: Array, seen: Seen, aim: Aim) -> Matched: ...

    @abstractmethod
    def check(self, positions: Array, spaces: Space, aims: Aim, keys: np.ndarray, run: Run) -> Check:
        """How each model of a batch fires, as it stands."""


class Target(NamedTuple):
    """How one recording fires, and what its match is to compare."""

    recorded: RecordedFiring
    comparison: Comparison
    aim: tuple


def attempt_match(
    origin: Origin,
    space: Space,
    aim: Aim,
    rounds: Array,
    reach: Array,
    key: Array,
    *,
    comparison: Comparison[Aim, Seen],
) -> Matched:
    spread = comparison.spread(origin, space, reach)

    def position(z: Array) -> Array:
        return space.move(origin.position, dot(spread, z))

    def evaluate(members: Array, noises: Array, key: Array) -> tuple[Array, Seen]:
        return comparison.residuals(jax.vmap(position)(members), noises, space, aim, key)

    zero = jnp.zeros_like(origin.position)
    z, cost, seen = ensemble.minimise(evaluate, zero, rounds, key, steadiness=comparison.steadiness)
    return comparison.judge(position(z), cost, seen, aim)


def match(
    comparison: Comparison,
    optima: Optimum,
    rivals: Origin | None,
    spaces: Space,
    aims: tuple,
    keys: Callable[[int], np.ndarray],
    run: Run,
) -> Array:
    """The matched positions of a batch. `keys` gives those of each attempt."""
    tops, waiting = Origin(optima.position, optima.information), np.asarray(has_model(optima))
    best = Matched._make([optima.position, *np.full((2, len(waiting)), np.inf), None])
    for number, (rounds, reach, from_rival) in enumerate(comparison.attempts):
        if not waiting.any():
            break
        sizes = (rounds * waiting).astype(np.int32), optima.position.dtype.type(reach)
        origins = rivals if from_rival and rivals else tops
        found = run(
            attempt_match,
            origins,
            spaces,
            aims,
            *sizes,
            keys(number),
            saying="Matching the firing",
            comparison=comparison,
        )
        best = mapping.where(waiting & np.less(found.cost, best.cost), found._replace(check=None), best)
        waiting = waiting & ~np.less_equal(best.mismatch, comparison.good_enough)
    return best.position
