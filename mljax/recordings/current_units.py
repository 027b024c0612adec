"""Whether the currents of one cell's sweeps are all in one unit."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mljax.errors import InputError, listed
from mljax.recordings.response import response
from mljax.recordings.trace import Trace

# Units lie a factor of 1,000 apart. One cell's capacitance, as `response` finds it, varies far less.
_SURELY_THE_SAME, _SURELY_ANOTHER = 10.0, 100.0

_REMEDY = "Give its unit with --current-unit, or convert it and set the Trace's current_unit to 'pA'."


class _Currents(NamedTuple):
    """Of one file, or of one array."""

    name: str
    unit: str | None
    size: float
    effect: float  # on the voltage, for each unit; NaN unless it is clear


def _measured(name: str, traces: Sequence[Trace]) -> _Currents:
    found = response([trace.current for trace in traces], traces)
    size = max(float(np.abs(trace.current).max()) for trace in traces if trace.current is not None)
    return _Currents(name, traces[0].current_unit, size, found.slope if found.is_clear else np.nan)


def _refusal(small: _Currents, large: _Currents) -> InputError:
    """The numbers of `small` are the smaller ones, so its unit is the larger."""
    ratio = small.effect / large.effect
    first, second = (f"{one.name!r} (up to {one.size:.3g})" for one in (small, large))
    guess = min({"nA": 1e3, "uA": 1e6, "A": 1e12}.items(), key=lambda unit: abs(np.log(unit[1] / ratio)))[0]
    return InputError(
        f"The currents of {first} and {second} are not in one unit: one unit of the first moves the "
        f"voltage {ratio:.2g} times as much. If the second is in pA, the first is in {guess}. {_REMEDY}"
    )


def compare_units(traces: Sequence[Trace]) -> list[str]:
    """Refuse units that clearly differ. Returns a warning for each current whose unit stays in doubt."""
    groups = defaultdict(list)
    for k, trace in enumerate(traces):
        if trace.current is not None and trace.current.any():
            stands_alone = trace.source == "array" and not trace.current_unit
            groups[trace.source, k if stands_alone else None, trace.current_unit].append(trace)
    if len(groups) < 2 or all(unit for *_, unit in groups):
        return []
    found = sorted(
        (_measured(name, members) for (name, *_), members in groups.items()), key=lambda one: one.size
    )
    for small, large in combinations(found, 2):
        if small.effect > _SURELY_ANOTHER * large.effect and large.size > _SURELY_THE_SAME * small.size:
            raise _refusal(small, large)
    known = [one.effect for one in found if one.unit]
    doubtful = [
        one.name
        for one in found
        if not one.unit and not any(1 / _SURELY_THE_SAME < one.effect / x < _SURELY_THE_SAME for x in known)
    ]
    names = listed(list(dict.fromkeys(doubtful)))
    warning = f"The current of {names} has no unit, and is taken to be in pA like the others. {_REMEDY}"
    return [warning] if known and doubtful else []
