"""The match: move from a method's optimum to a nearby model that, running free, fires like the recording.

The search is the same for every method. A `Comparison` says what it compares.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise, starmap
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.batch import mapping
from mljax.batch.runs import Run
from mljax.estimation.optimum import Optimum, has_model
from mljax.estimation.space import Space
from mljax.firing import ensemble
from mljax.firing.measurement import Check, RecordedFiring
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


class Match(NamedTuple):
    position: Array
    neighbours: np.ndarray  # (rows, neighbours, parameters), from all attempts that did about as well


# An attempt did about as well as the best if its cost is within this factor and this sum of it.
_AS_WELL = (1.5, 10.0)


class Comparison(ABC, Generic[Aim, Seen]):
    attempts: ClassVar[tuple[Attempt, ...]]
    tuning: ensemble.Tuning

    @property
    def at_once(self) -> int:
        """How many attempts after the first are made side by side. The answer does not depend on it."""
        return 1

    @abstractmethod
    def working_bytes(self, aim: Aim) -> int:
        """Of one attempt on an accelerator."""

    @abstractmethod
    def is_settled(self, best: Matched, costs: np.ndarray) -> np.ndarray:
        """For each row: is no more attempt needed? The `costs` of searches not yet made are infinite."""

    @abstractmethod
    def spread(self, origin: Origin, space: Space, reach: Array) -> Array:
        """The matrix that turns a standard normal vector into a step of about the price allowed."""

    @abstractmethod
    def residuals(self, trial: ensemble.Trial, space: Space, aim: Aim) -> tuple[Array, Seen]:
        """A row for each member of the trial, which are positions."""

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
) -> tuple[Matched, Array]:
    """Also the positions of some neighbours that serve nearly as well."""
    spread = comparison.spread(origin, space, reach)

    def position(z: Array) -> Array:
        return space.move(origin.position, dot(spread, z))

    def evaluate(trial: ensemble.Trial) -> tuple[Array, Seen]:
        return comparison.residuals(trial._replace(members=jax.vmap(position)(trial.members)), space, aim)

    answer, seen = ensemble.minimise(
        evaluate, jnp.zeros_like(origin.position), rounds, key, comparison.tuning
    )
    return comparison.judge(position(answer.z), answer.cost, seen, aim), jax.vmap(position)(answer.neighbours)


def _neighbours(costs: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Both run over rows and attempts. Those of a poor or skipped attempt are replaced by the best one's."""
    rows, best = np.arange(len(costs))[:, None], costs.argmin(1)[:, None]
    as_well = costs <= _AS_WELL[0] * costs[rows, best] + _AS_WELL[1]
    chosen = np.where(as_well, np.arange(costs.shape[1]), best)
    return neighbours[rows, chosen].reshape(len(costs), -1, neighbours.shape[-1])


def _in_groups(comparison: Comparison, rows: int) -> list[range]:
    """The attempts that are made side by side. Later ones may not be needed, so in a batch they go singly."""
    count, first = len(comparison.attempts), 1 + comparison.at_once
    starts = [0, 1, *range(first, count, comparison.at_once if rows == 1 else 1), count]
    return list(starmap(range, pairwise(starts)))


def match(
    comparison: Comparison,
    optima: Optimum,
    rivals: Origin | None,
    spaces: Space,
    aims: tuple,
    keys: Callable[[int], np.ndarray],
    run: Run,
) -> Match:
    """Of a batch. `keys` gives those of each attempt."""
    tops, waiting = Origin(optima.position, optima.information), np.asarray(has_model(optima))
    best = Matched._make([optima.position, *np.full((2, len(waiting)), np.inf), None])
    costs = np.full((len(waiting), len(comparison.attempts)), np.inf)
    neighbours = np.tile(optima.position[:, None, None], (1, costs.shape[1], ensemble.NEIGHBOURS, 1))

    def arguments(number: int) -> tuple:
        rounds, reach, from_rival = comparison.attempts[number]
        sizes = (rounds * waiting).astype(np.int32), np.full(len(waiting), reach, optima.position.dtype)
        return rivals if from_rival and rivals else tops, spaces, aims, *sizes, keys(number)

    for numbers in _in_groups(comparison, len(waiting)):
        if not waiting.any():
            break
        batch = mapping.joined(list(map(arguments, numbers)))
        made = run(attempt_match, *batch, saying="Matching the firing", comparison=comparison)
        for place, number in enumerate(numbers):
            found, neighbours[:, number] = mapping.take(made, place * len(waiting) + np.arange(len(waiting)))
            # An attempt of no rounds has met no neighbours.
            is_search = waiting & (comparison.attempts[number].rounds > 0) & np.isfinite(found.cost)
            costs[:, number] = np.where(is_search, found.cost, np.inf)
            best = mapping.where(waiting & np.less(found.cost, best.cost), found._replace(check=None), best)
            waiting = waiting & ~comparison.is_settled(best, costs)
    return Match(best.position, _neighbours(costs, neighbours))
