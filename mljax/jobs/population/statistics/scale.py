"""The scale on which a population is normal: the logarithm of a positive parameter, and else its unit."""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from mljax.model.neuron import Neuron
from mljax.model.roles import AUXILIARY, ROLES_BY_FACTORS
from mljax.objectives.space import Space

_TINY = 1e-30


def is_logged(neuron: Neuron, name: str) -> bool:
    return ROLES_BY_FACTORS[neuron.role(name)].logged


class Scale(NamedTuple):
    """A point on it differs from a `Space`'s position where that holds a conductance as it is."""

    names: tuple[str, ...]
    logged: np.ndarray
    converted: np.ndarray  # logged here, and not in a position
    trust: np.ndarray  # the longest step
    incidental: tuple[str, ...]  # of the rig, or the gates' noise: these may stay open

    @classmethod
    def of(cls, space: Space) -> "Scale":
        roles = [ROLES_BY_FACTORS[space.held.neuron.role(name)] for name in space.free]
        logged = np.array([role.logged for role in roles])
        incidental = (*AUXILIARY, *space.held.neuron.with_role("sigma"))
        return cls(
            space.free,
            logged,
            logged & ~space.logged,
            np.array([2 * role.trust for role in roles]),
            incidental,
        )

    def point(self, position: ArrayLike) -> np.ndarray:
        position = np.asarray(position, float)
        return np.where(self.converted, np.log(np.maximum(position, _TINY)), position)

    def position(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.converted, np.exp(np.where(self.converted, point, 0)), point)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """d position / d point."""
        return np.where(self.converted, self.position(point), 1)

    def values(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.exp(np.where(self.logged, point, 0)), point)
