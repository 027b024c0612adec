"""Many calls of a pure function, with those of one shape side by side: such as the sweeps of many cells.

In a cluster each process makes them by itself, since only the first goes on to draw a report.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby, pairwise
from typing import Generic, NamedTuple, cast

import jax

from mljax.batch import mapping
from mljax.batch.layouts import Layout, plan_layout
from mljax.batch.mapping import Task, Tree
from mljax.numerics import strategy

# Few calls get as many seats as these, so that they share one program. The host's own work on each result
# would keep more cores waiting.
_FEWEST_LANES, _CORES = 16, 4


class Call(NamedTuple, Generic[Tree]):
    """Its result is a `Tree`."""

    task: Task
    arguments: tuple  # of NumPy arrays
    working_bytes: int

    @property
    def shape(self) -> tuple:
        leaves, structure = jax.tree.flatten(self.arguments)
        return self.task, structure, [(x.shape, x.dtype) for x in leaves]


def _launched(calls: Iterable[Call], memory_mib: float | None) -> Iterator[tuple[Layout, int, object]]:
    for _, group in groupby(calls, lambda call: call.shape):
        alike = list(group)
        seats = max(len(alike), _FEWEST_LANES) if strategy.accelerated() else _CORES
        layout = plan_layout(seats, alike[0].working_bytes, memory_mib, alone=True, local=True)
        for rows in layout.chunks(len(alike)):
            batch = mapping.stack([alike[k].arguments for k in rows])
            yield layout, len(rows), mapping.launch(alike[0].task, layout, len(rows), batch)


def results(
    calls: Iterable[Call[Tree]], memory_mib: float | None, part: Callable[[Tree], Tree] = lambda whole: whole
) -> Iterator[Tree]:
    """In the order of the `calls`. The next chunk is under way while the caller works on one.

    Only that `part` of each result is brought from the device.
    """
    for chunk, _ in pairwise(chain(_launched(calls, memory_mib), [None])):
        layout, count, result = cast(tuple[Layout, int, Tree], chunk)
        yield from mapping.fetch_each(layout, count, part(result))
