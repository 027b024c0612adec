"""The firing's term: how far a model that runs free is from the recording. It has no useful gradient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mljax.batch.mapping import take
from mljax.batch.runs import Run
from mljax.features.measurement import Check, Detector, Firing, RecordedFiring, Seen
from mljax.objectives.space import Space

Aim = TypeVar("Aim")  # what a term knows of the recording

MEMBERS = 32  # models that are simulated side by side


class Trial(NamedTuple):
    """Models to simulate."""

    positions: Array
    noises: Array  # those with the same number meet the same noise
    key: Array
    is_late: Array  # earlier ones may be simulated roughly


class FiringTerm(ABC, Generic[Aim]):
    @abstractmethod
    def working_bytes(self, aim: Aim) -> int:
        """Of one trial on an accelerator."""

    @abstractmethod
    def residuals(self, trial: Trial, space: Space, aim: Aim) -> tuple[Array, Seen]:
        """A row for each model, in units of their tolerances."""

    @abstractmethod
    def check(self, positions: Array, spaces: Space, aims: Aim, keys: np.ndarray, run: Run) -> Check:
        """How each model of a batch fires, as it stands."""


class Target(NamedTuple):
    """How one recording fires, and the term that compares a model with that."""

    recorded: RecordedFiring
    term: FiringTerm
    aim: tuple


@dataclass(frozen=True)
class NoFiring(FiringTerm[Firing]):
    """Under a voltage clamp nothing fires, so every model agrees with the recording."""

    def working_bytes(self, aim: Firing) -> int:
        return 0

    def residuals(self, trial: Trial, space: Space, aim: Firing) -> tuple[Array, Seen]:
        return trial.positions[:, :0], Seen(aim, aim)

    def check(self, positions: Array, spaces: Space, aims: Firing, keys: np.ndarray, run: Run) -> Check:
        return Check(Seen(aims, Firing(*(x[:, 0] for x in aims))), np.zeros(len(positions)))


def no_firing(sweeps: int) -> Target:
    each = Firing._make(np.zeros((len(Firing._fields), sweeps), np.float32))
    return Target(RecordedFiring(Detector._make([0.0, 0.0]), each, take(each, 0)), NoFiring(), each)


def squash(residual: Array) -> Array:
    """Grows ever more slowly beyond 10, so that one wild feature does not hide the rest."""
    return 10 * jnp.arcsinh(residual / 10)


def firing_residuals(
    origin: Array, space: Space, aim: Aim, trial: Trial, number: Array, *, term: FiringTerm[Aim]
) -> tuple[Array, Seen]:
    """The trial's positions are steps from the `origin`."""
    positions = jax.vmap(space.move, (None, 0))(origin, trial.positions)
    trial = trial._replace(positions=positions, key=jax.random.fold_in(trial.key, number))
    residuals, seen = term.residuals(trial, space, aim)
    return jnp.where(jnp.isfinite(residuals).all(1, keepdims=True), residuals, 10), seen


@dataclass(frozen=True)
class Surroundings:
    """The models around some origins. Its arrays have a row for each."""

    term: FiringTerm
    origins: Array
    spaces: Space
    aims: tuple
    keys: np.ndarray
    run: Run
    saying: str = "Matching the firing"

    def __call__(
        self, steps: np.ndarray, noises: np.ndarray, number: int, is_late: bool
    ) -> tuple[np.ndarray, Seen]:
        """`steps` is (rows, a multiple of `MEMBERS`, parameters). Calls of one `number` share their noise."""
        count, models, size = steps.shape
        rows = np.repeat(np.arange(count), models // MEMBERS)
        members = steps.reshape(-1, MEMBERS, size).astype(self.origins.dtype)
        numbers = np.resize(noises, members.shape[:2]).astype(np.int32)
        trial = Trial._make([members, numbers, self.keys[rows], np.bool_(is_late)])
        fixed = take((self.origins, self.spaces, self.aims), rows)
        found = self.run(
            firing_residuals, *fixed, trial, np.int32(number), saying=self.saying, term=self.term
        )
        return jax.tree.map(lambda x: x.reshape(count, models, *x.shape[2:]), found)
