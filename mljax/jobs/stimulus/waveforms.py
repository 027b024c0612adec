"""Candidate currents, as levels from 0 to 1 on an even grid, and how new ones are bred from the best."""

import numpy as np

GRID_MS = 5.0

_SHORTEST_MS, _LONGEST_MS = 10.0, 600.0  # of a piece
_STEPS, _REST_SHARE = 4, 0.3


def random_waveform(size: int, random: np.random.Generator) -> np.ndarray:
    """Steps and ramps, at one pace. Many reach an end of the range, where a cell shows most."""
    pace, pieces = random.uniform(np.log(_SHORTEST_MS), np.log(_LONGEST_MS)), list[np.ndarray]()
    while sum(map(len, pieces)) < size:
        start, end = random.uniform(-0.3, 1.3, 2).clip(0, 1)
        length = int(np.ceil(np.exp(random.normal(pace, 0.7)) / GRID_MS))
        pieces.append(np.linspace(start, end if random.random() < 0.25 else start, length))
    return np.concatenate(pieces)[:size]


def steps(size: int, rest: float) -> np.ndarray:
    """The usual protocol, to compare with: steps across the range, each after a pause at the level `rest`."""
    number, phase = np.divmod(np.arange(size) * _STEPS / size, 1)
    return np.where(phase < _REST_SHARE, rest, number / (_STEPS - 1))


def offspring(parents: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A parent with one stretch replaced: by another's, by a new waveform, or by itself at another level.

    The stretches of a recording inform almost independently, so good ones can be collected.
    """
    child, other = parents[(len(parents) * random.random(2) ** 2).astype(int)]
    length = max(1, int(len(child) * np.exp(random.uniform(np.log(0.03), np.log(0.5)))))
    here, there = (slice(first, first + length) for first in random.integers(len(child) - length + 1, size=2))
    moved = (child[here] + random.normal(0, 0.15)).clip(0, 1)
    child[here] = (other[there], random_waveform(length, random), moved)[random.integers(3)]
    return child
