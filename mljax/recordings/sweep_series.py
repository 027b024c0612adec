"""Which of a cell's sweeps form one series, in which a protocol steps through its levels."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mljax.recordings.trace import Trace, typical_step


class SweepSeries(NamedTuple):
    sweeps: list[int]
    places: list[int]  # of each in the protocol, from 0. A sweep that was deleted leaves a gap


def _numbered(names: Sequence[str]) -> list[SweepSeries] | None:
    """By the number in their names that counts the sweeps: the last one that mostly rises by one."""
    parts = [re.split(r"([0-9]+)", name) for name in names]
    for field in range(-2, -min(map(len, parts)), -2):
        numbers = [int(one[field]) for one in parts]
        groups: dict[tuple[str, ...], list[int]] = {}
        for k, one in enumerate(parts):
            groups.setdefault((*one[:field], *one[field + 1 :]), []).append(k)
        rises = [numbers[b] - numbers[a] for group in groups.values() for a, b in pairwise(group)]
        if rises and min(rises) > 0 and 2 * rises.count(1) >= len(rises) >= len(groups):
            return [
                SweepSeries(group, [numbers[k] - numbers[group[0]] for k in group])
                for group in groups.values()
            ]
    return None


def _by_length(series: SweepSeries, traces: Sequence[Trace]) -> list[SweepSeries]:
    """Another length or rate begins another series if it lasts. One odd sweep was only stopped early."""
    shapes = [(len(traces[k].voltage), typical_step(traces[k])) for k in series.sweeps]
    lasting = [k for k in range(len(shapes) - 1) if np.allclose(shapes[k], shapes[k + 1], rtol=0.01)]
    cuts = [b for a, b in pairwise(lasting) if not np.allclose(shapes[a], shapes[b], rtol=0.01)]
    return [
        SweepSeries(series.sweeps[a:b], [place - series.places[a] for place in series.places[a:b]])
        for a, b in pairwise([0, *cuts, len(shapes)])
    ]


def find_series(names: Sequence[str], traces: Sequence[Trace]) -> list[SweepSeries]:
    everything = list(range(len(names)))
    named = _numbered(names) or [SweepSeries(everything, everything)]
    return [part for series in named for part in _by_length(series, traces)]
