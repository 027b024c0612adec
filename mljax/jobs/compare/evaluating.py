"""The missed current of all rows, for many hypotheses side by side."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from mljax.batch import mapping
from mljax.batch.layouts import plan_layout
from mljax.batch.mapping import Task
from mljax.jobs.compare.setting import Mode, Setting
from mljax.numerics import strategy
from mljax.objectives.balance.balance_term import missed_current

_AT_ONCE_ON_CPU, _AT_ONCE = 4, 32


class Missed(NamedTuple):
    current: np.ndarray  # (rows,), in mV/ms; or in voltage clamp, in pA
    of_position: np.ndarray  # its slopes in the shared parameters
    of_change: np.ndarray  # and in the change of the row's own recording


class _OnDevices:
    """The sweeps of one clamp, placed once. Every hypothesis takes an item for each recording."""

    def __init__(self, setting: Setting, mode: Mode, memory_mib: float | None) -> None:
        self._sizes, self._task = (
            mode.sizes,
            Task.of(missed_current, likelihood=mode.likelihood, changes=setting.changes),
        )
        (recordings, samples), space = mode.grouped.row.shape, setting.space
        values = samples * (len(space.free) + setting.changes.size) * (len(space.held.neuron.hidden) + 4)
        at_once, working = (_AT_ONCE, 16 * values) if strategy.accelerated() else (_AT_ONCE_ON_CPU, 1)
        self._layout = plan_layout(at_once * recordings, working, memory_mib, local=True)
        self._chunk = self._layout.chunk - self._layout.chunk % recordings or 1
        shared = mapping.stack([space] * recordings), mode.grouped
        # A chunk of one item, as little memory allows, needs each recording placed in turn.
        self._placed = [
            mapping.place(
                self._layout, self._chunk, mapping.take(shared, (first + np.arange(self._chunk)) % recordings)
            )
            for first in range(recordings if self._chunk == 1 else 1)
        ]

    def __call__(self, positions: np.ndarray, changes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each hypothesis' rows and their slopes. `changes` is (hypotheses, recordings, coordinates)."""
        recordings, layout = len(self._sizes), self._layout
        items, launched = (positions.repeat(recordings, axis=0), changes.reshape(-1, changes.shape[2])), []
        for k, first in enumerate(range(0, len(items[0]), self._chunk)):
            some = mapping.take(items, slice(first, first + self._chunk))
            batch = *some, *self._placed[k % len(self._placed)]
            launched.append((len(some[0]), mapping.launch(self._task, layout, len(some[0]), batch)))
        each = [
            one
            for count, result in launched
            for one in mapping.fetch_each(layout, count, cast(tuple, result))
        ]
        used = [mapping.take(one, slice(self._sizes[k % recordings])) for k, one in enumerate(each)]
        return [mapping.joined(used[first : first + recordings]) for first in range(0, len(used), recordings)]


class Evaluator:
    def __init__(self, setting: Setting, memory_mib: float | None) -> None:
        self._modes = [_OnDevices(setting, mode, memory_mib) for mode in setting.modes]
        self._dtype = setting.space.lower.dtype

    def __call__(self, positions: Sequence[np.ndarray], changes: Sequence[np.ndarray]) -> list[Missed]:
        """Each entry of `changes` has a row for every recording."""
        arrays, size = (np.array(positions, self._dtype), np.array(changes, self._dtype)), len(positions[0])
        found = (
            mapping.joined(parts) for parts in zip(*(mode(*arrays) for mode in self._modes), strict=True)
        )
        return [
            Missed(current.astype(float), *np.hsplit(slopes.astype(float), [size]))
            for current, slopes in found
        ]
