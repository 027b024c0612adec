"""The values that each named option can take. No JAX here, so that `--help` is quick."""

import difflib
from collections.abc import Collection
from typing import Literal

from mljax.errors import OptionError

Preset = Literal["paper"]
Method = Literal["saem", "direct"]
StudyMethod = Literal["saem", "direct", "complete"]
Scheme = Literal["midpoint", "trapezoid", "euler"]
Innovations = Literal["gaussian", "student"]
Proposal = Literal["guided", "transition", "conditional"]
Resampler = Literal["systematic", "stratified", "residual", "multinomial"]
PhiStep = Literal["noncentred", "printed"]


def known_name(name: str, known: Collection[str], what: str) -> str:
    if name not in known:
        close = difflib.get_close_matches(str(name).lower(), [k.lower() for k in known], 1)
        hint = next((f" Did you mean {k}?" for k in known if close and k.lower() == close[0]), "")
        raise OptionError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(known)}.")
    return name
