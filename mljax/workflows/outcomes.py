"""What the stages of a fit find, and the runner that maps a stage over a chunk of problems."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mljax.batch import mapping, padding, programs
from mljax.batch.layouts import Layout
from mljax.checking.firing import Check, Firing
from mljax.checking.matching import Matched
from mljax.checking.trains import Repeated
from mljax.estimation.bootstrap import Corrected
from mljax.model.cell import Cell
from mljax.workflows import stages
from mljax.workflows.maxima import Maxima
from mljax.workflows.preparing import FitProblem, FitRequest

_STREAMS = ("search", "finish", "check", "bootstrap", "match")

programs.register(Check, Firing, Matched, Repeated, stages.Examined)

_log = logging.getLogger("mljax")


class Alternative(NamedTuple):
    """A model other than the likelihood's maximum."""

    position: Any
    check: Check
    log_likelihood_lost: float


class FitOutcome(NamedTuple):
    searched: Maxima | None
    finished: stages.Examined
    check: Check
    corrected: Corrected | None = None
    alternative: Alternative | None = None


@dataclass(frozen=True)
class Runner:
    layout: Layout
    search_layout: Layout  # for the several starts of each problem
    seed: int
    # A rehearsal runs nothing and finds zeros. It sets all the stages compiling, side by side.
    rehearsal: bool = False

    def __call__(self, function: Any, items: list[tuple], *, saying: str = "", **static: Any) -> list[Any]:
        """`saying` tells the user what is going on, once the stage has been compiled."""
        task = mapping.Task.of(function, **static)
        if not items:
            return []
        program = mapping.program_for(task, self.layout, mapping.stack(items[:1]))
        if self.rehearsal:
            return [jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), program.result_shapes)] * len(
                items
            )
        program.compiled.result()
        if saying:
            _log.info(saying)
        return mapping.run_all(task, self.layout, items)

    @property
    def searching(self) -> "Runner":
        return replace(self, layout=self.search_layout)

    def key(self, stream: str, attempt: int = 0) -> np.ndarray:
        """The same for every trace, so that a fit does not depend on its place in a batch."""
        words = np.random.SeedSequence(self.seed).generate_state(2 * len(_STREAMS) * (attempt + 1))
        return words.reshape(-1, 2)[len(_STREAMS) * attempt + _STREAMS.index(stream)]


def start_of(problem: FitProblem, request: FitRequest) -> Array:
    """The caller's start, and the space's own values for the rest."""
    space = problem.space
    given = {name: value for name, value in (request.start or {}).items() if name in space.free}
    return space.clip(space.position(space.held.replace(**given).astype(problem.series.dt.dtype)))


def cell_at(problem: FitProblem, position: Any) -> Cell:
    with np.errstate(over="ignore"):
        return problem.space.cell(position)


def log_likelihoods(problems: Sequence[FitProblem], positions: Sequence[ArrayLike], run: Runner) -> list:
    """Each sample's, by the Gaussian or the tracking filter."""
    series = [p.series if p.predictive else padding.roomy(p.series) for p in problems]
    items = list(zip(map(cell_at, problems, positions), series, strict=True))
    return run(stages.log_likelihoods, items, likelihood=problems[0].settings.likelihood)
