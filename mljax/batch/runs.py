"""The ways to apply a stage. A method is written once, and serves a fit, a study and a caller's own `jit`."""

import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol, cast

import jax
import numpy as np

from mljax.batch import mapping
from mljax.batch.layouts import Layout
from mljax.batch.mapping import Task, Tree, fetch, joined, program_for, take

_log = logging.getLogger("mljax")


class Run(Protocol):
    """Applies a stage, which is a pure function of one trace, to one trace or to a batch of them."""

    def __call__(
        self, stage: Callable[..., Tree], /, *arrays: object, saying: str = "", **static: Hashable
    ) -> Tree: ...


def call(stage: Callable[..., Tree], /, *arrays: object, saying: str = "", **static: Hashable) -> Tree:
    """The `Run` for use within a caller's own `jit`."""
    return stage(*arrays, **static)


@dataclass(frozen=True)
class Launch:
    """The `Run` for up to a chunk of rows that stay on the devices. It returns at once; `fetch` waits."""

    layout: Layout
    count: int

    def __call__(
        self, stage: Callable[..., Tree], /, *arrays: object, saying: str = "", **static: Hashable
    ) -> Tree:
        return cast(Tree, mapping.launch(Task.of(stage, **static), self.layout, self.count, arrays))


@dataclass(frozen=True)
class Compile:
    """A `Run` that only starts each stage compiling, side by side. It finds zeros."""

    layout: Layout

    def __call__(
        self, stage: Callable[..., Tree], /, *arrays: object, saying: str = "", **static: Hashable
    ) -> Tree:
        shapes, count = (
            program_for(Task.of(stage, **static), self.layout, arrays).result_shapes,
            _count(arrays),
        )
        return jax.tree.map(lambda x: np.zeros((count, *x.shape[1:]), x.dtype), shapes)


@dataclass(frozen=True)
class Fetch:
    """The `Run` for any number of rows in NumPy arrays. All chunks are launched before any is awaited."""

    layout: Layout

    def __call__(
        self, stage: Callable[..., Tree], /, *arrays: object, saying: str = "", **static: Hashable
    ) -> Tree:
        task = Task.of(stage, **static)
        program_for(task, self.layout, arrays).compiled()
        if saying:
            _log.info(saying)
        chunks = self.layout.chunks(_count(arrays))
        launched = [
            (len(rows), mapping.launch(task, self.layout, len(rows), take(arrays, rows))) for rows in chunks
        ]
        return cast(Tree, joined([fetch(self.layout, count, result) for count, result in launched]))


def _count(batch: tuple) -> int:
    return max(len(leaf) for leaf in jax.tree.leaves(batch) if leaf.ndim)
