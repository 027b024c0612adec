"""What may have changed: nothing but drift, a kind's conductance or its gating, or several conductances."""

from typing import NamedTuple

import numpy as np

from mljax.choices import NOTHING, SEVERAL
from mljax.jobs.compare.setting import Setting
from mljax.model.changes import ACCESS, BRIDGE, CURRENT, OFFSET
from mljax.model.kinds import LEAK, kinds_of
from mljax.objectives.balance.constants import CONSTANTS

_NONE = 1e-4  # the sd of what does not change


class Hypothesis(NamedTuple):
    """A change is the drift, plus the `direction` times a size. `sd` has the drift's, then the size's."""

    kind: str
    channels: tuple[str, ...]
    is_shift: bool
    direction: np.ndarray
    sd: np.ndarray

    @property
    def is_block(self) -> bool:
        return bool(self.channels) and not self.is_shift

    def change(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients[..., :-1] + coefficients[..., -1:] * self.direction


def _drift(setting: Setting) -> np.ndarray:
    changes, cell = setting.changes, setting.cell
    sd = np.full(changes.size, _NONE)
    for name, _ in changes.channels:
        sd[changes.of_channel(name)] = CONSTANTS.leak_drift if name == LEAK else CONSTANTS.channel_drift
    sd[changes.of_rig(CURRENT)] = CONSTANTS.seal_mV * _input_conductance(setting)
    sd[changes.of_rig(BRIDGE)] = CONSTANTS.bridge_share * abs(cell.resistance)
    sd[changes.of_rig(ACCESS)], sd[changes.of_rig(OFFSET)] = CONSTANTS.access_drift, CONSTANTS.offset_mV
    return sd


def _input_conductance(setting: Setting) -> float:
    return float(setting.space.held["C"]) / setting.cell.tau


def _channels_by_kind(setting: Setting) -> dict[str, tuple[str, ...]]:
    """Without those that carry no current."""
    held, found = setting.space.held, dict[str, tuple[str, ...]]()
    kinds, has_leak = (
        kinds_of(setting.prepared.held.neuron),
        not setting.prepared.method.settings({}).get("subtracted"),
    )
    for name, (size,) in setting.changes.channels:
        if held[size] > 0 and (has_leak or name != LEAK):
            found[kinds[name]] = (*found.get(kinds[name], ()), name)
    return found


def hypotheses_for(setting: Setting) -> list[Hypothesis]:
    """That of several changes comes first, and then that of none."""
    changes, drift, kinds = setting.changes, _drift(setting), _channels_by_kind(setting)

    def make(kind: str, channels: tuple[str, ...], *, is_shift: bool = False) -> Hypothesis:
        direction, sd = np.zeros(changes.size), np.append(drift, _NONE)
        if is_shift:
            direction[changes.of_shift(kind)], sd[-1] = 1, CONSTANTS.shift_mV
        elif channels:
            direction[list(map(changes.of_channel, channels))], sd[-1] = 1, CONSTANTS.block
        if kind == SEVERAL:
            sd[: len(changes.channels)] = CONSTANTS.each_block
        if kind in (SEVERAL, LEAK):
            sd[changes.of_rig(CURRENT)] = CONSTANTS.leak_reversal_mV * _input_conductance(setting)
        return Hypothesis(kind, channels, is_shift, direction, sd)

    found = [make(SEVERAL, ()), make(NOTHING, ())]
    for kind, channels in kinds.items():
        found += [make(kind, some) for some in dict.fromkeys([*((name,) for name in channels), channels])]
        found += [make(kind, channels, is_shift=True)] if kind in dict(changes.shifts) else []
    return found
