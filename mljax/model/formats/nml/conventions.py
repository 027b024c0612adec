"""What our export writes that NeuroML has no element for, so that the import knows it again."""

import re
from collections.abc import Collection

PREFIX = "mljax_"
TEMPERATURE_TAG = "mljax:temperature"

# A dendrite's potential is written as a gate that runs from 0 to 1 over this many mV to either side of 0.
DENDRITE_SPAN_MV = 250.0


def dendrite_id(name: str, side: str) -> str:
    """No channel's name begins like this."""
    return f"_{name}_{side}"


def dendrites_among(densities: Collection[str]) -> list[str]:
    names = [match[1] for one in densities if (match := re.fullmatch(r"_(\w+)_up_density", one))]
    return [name for name in names if f"{dendrite_id(name, 'down')}_density" in densities]


def channel_name(identifier: str) -> str:
    """What the channel was called before our export put the cell's name and checksum in front."""
    return re.sub(rf"^{PREFIX}.*?_[0-9a-f]{{8}}_", "", identifier)
