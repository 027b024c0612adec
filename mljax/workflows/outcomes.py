"""What the stages of a fit find, and the runner that maps a stage over a chunk of problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mljax.batch import mapping, programs
from mljax.checking.firing import Check, Firing
from mljax.checking.matching import Matched
from mljax.checking.trains import Repeated
from mljax.estimation.bootstrap import Corrected
from mljax.estimation.estimate import Optimum
from mljax.estimation.space import Space
from mljax.model.cell import Cell
from mljax.workflows import stages
from mljax.workflows.preparing import FitProblem, FitRequest

_STREAMS = ("search", "finish", "check", "bootstrap", "match")

programs.register(Check, Firing, Optimum, Matched, Repeated, stages.Examined, stages.Maxima)


class Alternative(NamedTuple):
    """A model other than the likelihood's maximum."""

    position: np.ndarray
    check: Check
    log_likelihood_lost: float


class Searched(NamedTuple):
    maxima: stages.Maxima
    mismatches: np.ndarray  # of their firing; infinite where it was not simulated

    @property
    def chosen(self) -> int:
        """The highest, unless it does not fire like the recording and one that is as good does."""
        return int(np.argmax(self.maxima.eligible & (self.mismatches <= 1)))


class FitOutcome(NamedTuple):
    searched: Searched | None
    finished: stages.Examined
    check: Check
    corrected: Corrected | None = None
    alternative: Alternative | None = None


@dataclass(frozen=True)
class Runner:
    layout: mapping.Layout
    seed: int
    announce: Callable[[str], None]  # told as each stage begins

    def __call__(self, function: Any, items: list[tuple], **static: Any) -> list[Any]:
        result = mapping.run_chunk(mapping.Task.of(function, **static), self.layout, mapping.stack(items))
        return [mapping.take(result, k) for k in range(len(items))]

    def key(self, stream: str, attempt: int = 0) -> np.ndarray:
        """The same for every trace, so that a fit does not depend on its place in a batch."""
        words = np.random.SeedSequence(self.seed).generate_state(2 * len(_STREAMS) * (attempt + 1))
        return words.reshape(-1, 2)[len(_STREAMS) * attempt + _STREAMS.index(stream)]


def start_of(problem: FitProblem, request: FitRequest) -> Array:
    """The caller's start, and the space's own values for the rest."""
    space = problem.space
    given = {name: value for name, value in (request.start or {}).items() if name in space.free}
    return space.clip(space.position(space.held.replace(**given).astype(problem.series.dt.dtype)))


# One compile, where running it eagerly would compile each operation.
_cell = jax.jit(Space.cell)


def cell_at(problem: FitProblem, position: ArrayLike) -> Cell:
    return jax.device_get(_cell(problem.space, position))


def log_likelihoods(problems: Sequence[FitProblem], positions: Sequence[ArrayLike], run: Runner) -> list:
    """Each sample's, by the Gaussian or the tracking filter."""
    items = [(cell_at(p, position), p.series) for p, position in zip(problems, positions, strict=True)]
    return run(stages.log_likelihoods, items, likelihood=problems[0].settings.likelihood)
