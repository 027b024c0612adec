"""Boolean masks, without JAX, so that the readers can use them too."""

import numpy as np


def true_spans(mask: np.ndarray) -> np.ndarray:
    """The start and stop of each unbroken run of true values: (runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
