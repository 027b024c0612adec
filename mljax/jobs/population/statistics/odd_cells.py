"""Cells that lie too far from the others for a normal population: Rosner's (1983) test for outliers."""

from collections.abc import Mapping

import numpy as np
from scipy import special

_LEVEL = 0.01  # the chance of calling any cell of a normal population odd, in any of the quantities
_FEWEST_CELLS = 6
_CELLS_FOR_EACH_ODD = 8


def _outliers(residuals: np.ndarray, level: float) -> list[int]:
    """Several are taken out in turn before any is judged, so that they cannot hide each other."""
    left, taken, found = np.flatnonzero(np.isfinite(residuals)), list[int](), 0
    for _ in range(-(-len(left) // _CELLS_FOR_EACH_ODD) * (len(left) >= _FEWEST_CELLS)):
        farthest = int(np.abs(residuals[left] - residuals[left].mean()).argmax())
        taken, left = [*taken, int(left[farthest])], np.delete(left, farthest)
        limit = -special.stdtrit(len(left) - 1, level / (2 * (len(left) + 1)))
        scatter = residuals[left].std(ddof=1) * np.sqrt(1 + 1 / len(left))
        if abs(residuals[taken[-1]] - residuals[left].mean()) > limit * scatter:
            found = len(taken)
    return taken[:found]


def odd_rows(residuals: Mapping[str, np.ndarray]) -> dict[int, list[str]]:
    """Each with the names of the quantities in which it is odd."""
    found = dict[int, list[str]]()
    for name, values in residuals.items():
        for row in _outliers(values, _LEVEL / len(residuals)):
            found.setdefault(row, []).append(name)
    return dict(sorted(found.items()))
