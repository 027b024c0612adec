"""Values as strict JSON holds them."""

import math
from collections.abc import Mapping

import numpy as np

from mljax.model.formats.plain_data import Data


def _plain(value: object) -> object:
    if hasattr(value, "to_dict"):
        value = value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return plain(value)
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def plain(entries: Mapping[str, object]) -> Data:
    """No NumPy types, and null for what is not finite."""
    return {key: _plain(inner) for key, inner in entries.items()}
