"""A cell that fires, adapts and sags: few channels, each flexible enough to imitate several real ones.

Its starts and priors come from the recording's landmarks. docs/adaptive.md says what each part is for.
"""

import math

from mljax.model.habits import Habits, Landmarks
from mljax.model.kinetics import Gate, Rate, RateGate, SigmoidGate
from mljax.model.neuron import Neuron
from mljax.model.parts import Channel, Load, Parameter, Prior, Protocol

_INSTANT = ("m", "p", "a")
_OPENED_BY_DEPOLARISATION = ("n", "u", "z", "w")
_CLOSED_BY_DEPOLARISATION = ("h", "s", "b", "r")

# The soma's capacitance is 1. Charged slowly, the dendrites add to it.
_WHOLE_CAPACITANCE = 1.7

# The priors' sd by role: in mV for potentials, else of the logarithm. Bounds lie three of them away.
_SPREAD = {"conductance": 1.2, "reversal": 10.0, "midpoint": 10.0, "scale": 0.5, "rate": 1.0}

_OWN_SPREAD = {"p_half": 4.0, "p_k": 0.3, "tau_near": 0.5, "tau_far": 0.7}

# Steps say little about the voltages just above threshold. Left loose, sodium comes to inactivate there, and
# the model stalls where the cell would fire. Under a fluctuating current that inactivation times the spikes.
_SPREAD_UNDER_STEPS = {"h_half": 3.0, "h_k": 0.15}

# A stiffer dendrite would fit the error of the filter's 1 ms steps, not the cell.
_OWN_BOUNDS = {"g_near": (0.008, 1.0), "tau_near": (1.0, 7.0)}


def _kinetics(cell: Landmarks) -> dict[str, tuple[float, ...]]:
    """Each gate's midpoint and scale; unless it is instant, also its speed above and below the midpoint."""
    onset, flank, pace = cell.threshold, (cell.threshold + cell.peak) / 2, 1 / cell.width
    return {
        "m": (onset + 22, 6.0),
        "h": (onset + 25, 4.8, 3 * pace, 0.5 * pace),
        "p": (onset, 2.8),
        "s": (onset + 3, 6.0, 0.15, 0.08),
        "n": (flank, 12.0, 1.5 * pace, 0.6 * pace),
        "u": (flank, 5.0, 0.5 * pace, 0.06),
        "z": (flank, 5.0, 0.1 * pace, 0.006),
        "w": (onset, 8.0, 0.03, 0.03),
        "a": (onset, 7.0),
        "b": (onset - 20, 6.0, 0.02, 0.02),
        "r": (onset - 40, 8.0, 0.03, 0.03),
    }


def _values(cell: Landmarks) -> dict[str, float]:
    leak = _WHOLE_CAPACITANCE / cell.tau
    values = {
        **{"g_Na": 5 / cell.width, "g_NaP": leak / 2, "g_K": 2.5 / cell.width, "g_mAHP": 0.1, "g_sAHP": 0.05},
        **{"g_M": leak / 2, "g_A": leak, "g_H": leak / 3, "g_L": leak},
        **{
            "V_Na": cell.peak + 12,
            "V_K": cell.threshold - 40,
            "V_H": cell.threshold + 5,
            "V_L": cell.rest - 3,
        },
        **{"g_near": 0.3, "tau_near": 1.5, "g_far": 0.05, "tau_far": 12.0},
    }
    for gate, numbers in _kinetics(cell).items():
        values |= {f"{gate}_{what}": x for what, x in zip(("half", "k", "up", "down"), numbers, strict=False)}
    return values


def _gate(name: str) -> Gate:
    if name in _INSTANT:
        return SigmoidGate(f"{name}_half", f"{name}_k")
    up = Rate("sigmoid", f"{name}_up", f"{name}_half", f"{name}_k")
    down = Rate("sigmoid", f"{name}_down", f"{name}_half", f"-{name}_k")
    return RateGate(up, down) if name in _OPENED_BY_DEPOLARISATION else RateGate(down, up)


_USUAL = _values(Landmarks(threshold=-45.0, peak=30.0, width=1.0, rest=-67.0, tau=20.0, resistance=0.15))

# The starts are only where a climb begins. Left to itself, a cell needs stronger channels to keep firing.
_USUAL |= {"g_Na": 10.0, "g_K": 8.0, "g_mAHP": 0.5, "g_sAHP": 0.5}

ADAPTIVE = Neuron(
    name="adaptive",
    parameters=_USUAL | {"I": 4.0, "C": 1.0, "gamma": 0.3, "sigma": 0.01},
    leak=Channel("g_L", "V_L"),
    gates={name: _gate(name) for name in (*_INSTANT, *_OPENED_BY_DEPOLARISATION, *_CLOSED_BY_DEPOLARISATION)},
    channels={
        "Na": Channel("g_Na", "V_Na", {"m": 1, "h": 1}),
        "NaP": Channel("g_NaP", "V_Na", {"p": 1, "s": 1}),
        "K": Channel("g_K", "V_K", {"n": 2}),
        "mAHP": Channel("g_mAHP", "V_K", {"u": 1}),
        "sAHP": Channel("g_sAHP", "V_K", {"z": 1}),
        "M": Channel("g_M", "V_K", {"w": 1}),
        "A": Channel("g_A", "V_K", {"a": 1, "b": 1}),
        "H": Channel("g_H", "V_H", {"r": 1}),
    },
    loads={name: Load(f"g_{name}", f"tau_{name}") for name in ("near", "far")},
    free=("g_Na", "g_NaP", "g_K", "g_mAHP", "g_sAHP", "g_L", "V_Na", "V_K", "I", "gamma"),
    protocol=Protocol(duration=150.0, dt=0.01, first_voltage=-67.0),
)


def _around(value: float, sd: float, *, log: bool, bounds: tuple[float, float] | None = None) -> Parameter:
    reach = (value / math.exp(3 * sd), value * math.exp(3 * sd)) if log else (value - 3 * sd, value + 3 * sd)
    return Parameter(value, bounds or reach, Prior(value, sd, log))


class AdaptiveHabits(Habits):
    predictive = True

    def recorded_free(self) -> tuple[str, ...]:
        return tuple(_USUAL)

    def for_cell(self, cell: Landmarks, *, fluctuating: bool) -> dict[str, Parameter]:
        found, values = {"I": Parameter(0.0), "sigma": Parameter(0.0)}, _values(cell)
        spreads = _OWN_SPREAD if fluctuating else _OWN_SPREAD | _SPREAD_UNDER_STEPS
        if fluctuating:
            values |= {"h_half": cell.threshold + 15, "h_k": 6.0}
        for name, value in values.items():
            role = self.neuron.role(name)
            sd, in_millivolts = spreads.get(name) or _SPREAD[role], role in ("reversal", "midpoint")
            found[name] = _around(value, sd, log=not in_millivolts, bounds=_OWN_BOUNDS.get(name))
        return found | {
            "gain": _around(cell.resistance * _WHOLE_CAPACITANCE / cell.tau, 0.5, log=True),
            "electrode": _around(0.0, cell.resistance / 10, log=False),
            "slack": _around(0.05, 1.0, log=True),
        }
