"""What is assumed in voltage clamp: about the rig, and about a neuron that has no priors of its own."""

from collections.abc import Mapping, Sequence

import numpy as np

from mljax.errors import InputError
from mljax.methods.tracking import guesses
from mljax.model.cell import Cell
from mljax.model.parts import Guess
from mljax.objectives.bounds import FreeParameters, bounded
from mljax.objectives.chosen import Chosen
from mljax.recordings.clamp.commands import jump_sizes
from mljax.recordings.clamp.membrane_test import MembraneTest, membrane_test
from mljax.recordings.landmarks import USUAL, Landmarks
from mljax.recordings.trace import Trace

# From the first value to a bound: in the logarithm, or in the unit of a signed parameter.
_REACH = {"reversal": 100.0, "midpoint": 100.0, "I": 300.0, "scale": 4.0}
_USUAL_REACH = 9.0

_USUAL_ACCESS_MOHM, _USUAL_FILTER_KHZ = 10.0, 3.0

# The membrane test is this close, in logs. With more room, a wrong neuron hides behind its access.
_TESTED_SD = 0.3

# Between the two modes of one cell: of all potentials, and of the leak as a share of the input conductance.
_DRIFT_MV, _DRIFT_SHARE = 3.0, 0.2
_LEAK_DRIFT_MV = 10.0  # the holding current may change by as much as would move the cell this far


def widely_bounded(
    cell: Cell, free: tuple[str, ...], rig: Mapping[str, Guess], given: Chosen
) -> FreeParameters:
    """Only the `rig` has priors. The bounds of all else just keep an undetermined fit from overflowing."""
    neuron = cell.neuron
    wide = {
        name: Guess(sd=_REACH.get(neuron.role(name), _USUAL_REACH) * neuron.size_of(name) / 3)
        for name in free
    }
    space, bounds, priors = guesses.around(cell, free, wide | {**rig}, {})
    return bounded(space.held, free, given, bounds, {name: priors[name] for name in rig}, by_factors=True)


def has_access(held: Mapping[str, float]) -> bool:
    """A resistance that is held at 0 stands for an ideal clamp."""
    return held.get("access_MOhm") != 0


def tested(traces: Sequence[Trace], held: Mapping[str, float]) -> MembraneTest | None:
    """The membrane test of a whole cell, which must show its charging unless the clamp is ideal."""
    test = membrane_test(traces)
    has_jump = any(jump_sizes(trace.voltage).any() for trace in traces)
    if test is None and has_jump and "access_MOhm" not in held:
        raise InputError(
            f"{traces[0].source}: no jump of the command shows the membrane's charging, so the access "
            "resistance is unknown. If the leak and the transients were subtracted, add --subtracted. If "
            'only the capacitance was compensated, hold {"access_MOhm": 0} with --params, for an ideal clamp.'
        )
    return test


def rig_guesses(test: MembraneTest | None, held: Mapping[str, float]) -> dict[str, Guess]:
    """For those that are not `held`."""
    found = {
        "access_MOhm": Guess(test.access_MOhm, _TESTED_SD) if test else Guess(_USUAL_ACCESS_MOHM, 1.0),
        "pipette_pF": Guess(0.0, 5.0),
        "filter_kHz": Guess(_USUAL_FILTER_KHZ, 1.0),
    }
    return {name: guess for name, guess in found.items() if name not in held and has_access(held)}


def drift_guesses(cell: Landmarks, held: Mapping[str, float]) -> dict[str, Guess]:
    leak = _DRIFT_SHARE / cell.resistance
    sds = {"drift_mV": _DRIFT_MV, "drift_nS": leak, "drift_pA": _LEAK_DRIFT_MV / cell.resistance}
    return {name: Guess(0.0, sd) for name, sd in sds.items() if name not in held}


def landmarks_of(test: MembraneTest | None) -> Landmarks:
    """A clamp shows no spike, so that is the usual one."""
    if test is None:
        return USUAL
    rest = test.holding_mV - test.holding_pA * (test.access_MOhm + test.membrane_MOhm) / 1000
    resistance = test.membrane_MOhm / 1000
    return USUAL._replace(
        rest=float(np.clip(rest, -120, 20)), tau=resistance * test.capacitance_pF, resistance=resistance
    )


def passive_starts(usual: Cell, cell: Landmarks) -> dict[str, float]:
    """The area and the leak that give this membrane."""
    leak, capacitance = usual.neuron.leak, float(usual["C"])
    starts = {leak.conductance: capacitance / cell.tau, leak.reversal: cell.rest}
    named = {name: x for name, x in starts.items() if isinstance(name, str) and not usual.neuron.channels}
    return named | {"gain": capacitance * cell.resistance / cell.tau}
