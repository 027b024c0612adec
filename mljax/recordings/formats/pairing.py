"""Igor keeps a voltage and its current in two waves, whose names differ only in the channel."""

import re
from collections.abc import Iterable

_CHANNEL = re.compile(r"(?i)(?<![a-z])(?:ch|chan|channel|ad|adc|da|dac|trace)[_ ]?(\d+)(?!\d)")
_QUANTITY = re.compile(
    r"(?i)(?<![a-z])(?:v|vm|vmon|volt|volts|voltage|i|im|imon|icmd|cur|curr|current|stim|cmd)(?![a-z])"
)
# As PatchMaster's Igor export numbers them: group, series, sweep and trace.
_LAST_OF_FOUR = re.compile(r"(?<=\d_)(\d+)(?=(?:_[A-Za-z][\w-]*)?$)")


_NEUROMATIC = re.compile(r"(?<=Record)([A-Z])(?=\d+$)")


def _distance(voltage: str, other: str) -> float | None:
    """How far apart their channels are, if nothing else tells them apart. The one before is the nearest."""
    voltage, other = (
        _NEUROMATIC.sub(lambda letter: f"_ch{ord(letter[0])}_", name) for name in (voltage, other)
    )
    numbered = [_CHANNEL] + [_LAST_OF_FOUR] * bool(re.search(r"(_\d+){4}", voltage))
    for pattern in numbered:
        first, second = (pattern.findall(name) for name in (voltage, other))
        rests = {_QUANTITY.sub("", pattern.sub("#", name)).lower() for name in (voltage, other)}
        if len(first) == len(second) == 1 and len(rests) == 1:
            return abs(int(second[0]) - int(first[0]) + 0.1)
    return 0.0 if _QUANTITY.sub("#", voltage).lower() == _QUANTITY.sub("#", other).lower() else None


def partners(voltage: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that could hold its current, the likeliest first."""
    distances = {name: d for name in names if name != voltage and (d := _distance(voltage, name)) is not None}
    return sorted(distances, key=lambda name: (distances[name], name))


def names_a_current(name: str) -> bool:
    return any(word[0] not in "vV" for word in _QUANTITY.findall(name))
