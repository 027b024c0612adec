"""A cell as a NeuroML 2 document: one spherical compartment, without noise."""

import hashlib
import io
import math
import re
from collections.abc import Mapping

import neuroml as nml
import numpy as np
from neuroml.writers import NeuroMLWriter

from mljax.errors import InputError
from mljax.model.cell import Cell
from mljax.model.kinetics import Gate, MorrisLecarGate, Quantity, Rate, RateGate
from mljax.model.parts import Load, Protocol
from mljax.model.values import Value

_RATES = {"exponential": "HHExpRate", "sigmoid": "HHSigmoidRate", "exponential-linear": "HHExpLinearRate"}
_FORMULAS = {
    "exponential": "exp({x})",
    "sigmoid": "1 / (1 + exp(0 - {x}))",
    # x / (1 - exp(-x)) is 0 / 0 at its midpoint. Its even part takes y, which is |x| but never quite 0.
    "exponential-linear": "({x} + {y} * (1 + exp(0 - {y})) / (1 - exp(0 - {y}))) / 2",
}

# A dendrite's potential is written as a gate that runs from 0 to 1 over this many mV to either side of 0.
_DENDRITE_SPAN_MV = 250.0


def _text(value: Value, unit: str = "") -> str:
    return np.format_float_positional(float(value), 9, fractional=False, trim="-") + unit


def _signed(value: Value) -> str:
    return _text(value) if value >= 0 else f"(0 - {_text(-value)})"


class _Builder:
    def __init__(self, cell: Cell, name: str, first_gate: float | None) -> None:
        self.cell, self.name, self.first_gate = cell, name, first_gate
        self.document = nml.NeuroMLDocument(id=name)
        self.densities: list[nml.ChannelDensity] = []

    def _quantity(self, quantity: Quantity, unit: str) -> str:
        return _text(self.cell.value(quantity), unit)

    def _distance(self, midpoint: Quantity, scale: Quantity) -> str:
        return f"((V - {_signed(self.cell.value(midpoint))}) / {_signed(self.cell.value(scale))})"

    def _formula(self, role: str, formula: str, first: float | None = None, **terms: str) -> str:
        """Defines a steady state ("x") or a time constant in ms ("t") as a function of V, and names it.

        NeuroML starts every gate at its steady state. So for a gate to start at `first`, that must be its
        steady state at time 0. `terms` are named parts of the formula, since NEURON refuses a long line.
        """
        name, is_time = f"{self.name}_curve_{len(self.document.ComponentType)}", role == "t"
        derived = [
            nml.DerivedVariable(name="V", dimension="none", value="v / MV"),
            *(nml.DerivedVariable(name=key, dimension="none", value=term) for key, term in terms.items()),
            nml.DerivedVariable(
                name=role,
                exposure=role,
                dimension="time" if is_time else "none",
                value=f"({formula})" + " * MS" * is_time,
            ),
        ]
        units = [
            nml.Constant(name="MV", dimension="voltage", value="1mV"),
            nml.Constant(name="MS", dimension="time", value="1ms"),
        ]
        kind = "baseVoltageDepTime" if is_time else "baseVoltageDepVariable"
        dynamics = [nml.Dynamics(DerivedVariable=derived)]
        if first is not None:
            cases = [nml.Case(condition="t .gt. 0", value=derived.pop().value), nml.Case(value=_text(first))]
            dynamics[0].ConditionalDerivedVariable = [
                nml.ConditionalDerivedVariable(name=role, exposure=role, dimension="none", Case=cases)
            ]
        self.document.ComponentType.append(
            nml.ComponentType(name=name, extends=kind, Constant=units, Dynamics=dynamics)
        )
        return name

    def _rate(self, rate: Rate) -> nml.HHRate:
        midpoint, scale = self._quantity(rate.midpoint, "mV"), self._quantity(rate.scale, "mV")
        return nml.HHRate(
            type=_RATES[rate.form], rate=self._quantity(rate.rate, "per_ms"), midpoint=midpoint, scale=scale
        )

    def _rate_terms(self, name: str, rate: Rate) -> dict[str, str]:
        x, y = f"{name}_x", f"{name}_y"
        terms = {x: self._distance(rate.midpoint, rate.scale)}
        if rate.form == "exponential-linear":
            terms[y] = f"sqrt({x} * {x} + 0.0000000001)"
        return terms | {name: f"{self._quantity(rate.rate, '')} * {_FORMULAS[rate.form].format(x=x, y=y)}"}

    def _rate_kinetics(self, gate: RateGate, first: float | None) -> dict[str, object]:
        rates = {"forward_rate": self._rate(gate.opening), "reverse_rate": self._rate(gate.closing)}
        if first is None and not gate.instant:
            return {"type": "gateHHrates", **rates}
        terms = self._rate_terms("opening", gate.opening) | self._rate_terms("closing", gate.closing)
        steady = nml.HHVariable(type=self._formula("x", "opening / (opening + closing)", first, **terms))
        if gate.instant:
            return {"type": "gateHHInstantaneous", "steady_state": steady}
        return {"type": "gateHHratesInf", "steady_state": steady, **rates}

    def _sigmoid(self, midpoint: Quantity, scale: float, first: float | None) -> nml.HHVariable:
        if first is not None:
            formula = _FORMULAS["sigmoid"].format(x=self._distance(midpoint, scale))
            return nml.HHVariable(type=self._formula("x", formula, first))
        return nml.HHVariable(
            type="HHSigmoidVariable",
            rate=1,
            midpoint=self._quantity(midpoint, "mV"),
            scale=_text(scale, "mV"),
        )

    def _kinetics(self, gate: Gate) -> dict[str, object]:
        first = None if gate.instant else self.first_gate
        if isinstance(gate, RateGate):
            return self._rate_kinetics(gate, first)
        # (1 + tanh x) / 2 is the sigmoid of 2 x.
        scale = float(self.cell.value(gate.scale)) / (2 if isinstance(gate, MorrisLecarGate) else 1)
        steady = self._sigmoid(gate.midpoint, scale, first)
        speed = gate.rate if isinstance(gate, MorrisLecarGate) else gate.tau
        if speed is None:
            return {"type": "gateHHInstantaneous", "steady_state": steady}
        if isinstance(gate, MorrisLecarGate):
            x = self._distance(gate.midpoint, gate.scale)
            tau = f"2 / ({self._quantity(speed, '')} * (exp({x} / 2) + exp(0 - {x} / 2)))"
            time = nml.HHTime(type=self._formula("t", tau))
        else:
            time = nml.HHTime(type="fixedTimeCourse", tau=self._quantity(speed, "ms"))
        return {"type": "gateHHtauInf", "steady_state": steady, "time_course": time}

    def add_channel(
        self, name: str, conductance: Quantity, reversal: Value, gates: list[nml.GateHHUndetermined]
    ) -> None:
        kind = "ionChannelHH" if gates else "ionChannelPassive"
        channel = nml.IonChannel(id=f"{self.name}_{name}", type=kind, conductance="10pS", gates=gates)
        self.document.ion_channel.append(channel)
        density = self._quantity(conductance, "mS_per_cm2")
        self.densities.append(
            nml.ChannelDensity(
                id=f"{name}_density",
                ion_channel=channel.id,
                cond_density=density,
                erev=_text(reversal, "mV"),
                ion="non_specific",
            )
        )

    def gates(self, powers: Mapping[str, int]) -> list[nml.GateHHUndetermined]:
        return [
            nml.GateHHUndetermined(
                id=f"gate_{name}", instances=power, **self._kinetics(self.cell.neuron.gates[name])
            )
            for name, power in powers.items()
        ]

    def add_load(self, name: str, load: Load) -> None:
        """g (V - W) is exactly g x (V - E) + g (1 - x) (V + E), where x = (1 + W / E) / 2."""
        for side, sign in (("up", 1), ("down", -1)):
            reversal = sign * _DENDRITE_SPAN_MV
            gate = nml.GateHHUndetermined(
                id="share",
                instances=1,
                type="gateHHtauInf",
                steady_state=nml.HHVariable(type=self._formula("x", f"(1 + V / {_signed(reversal)}) / 2")),
                time_course=nml.HHTime(type="fixedTimeCourse", tau=self._quantity(load.tau, "ms")),
            )
            self.add_channel(f"_{name}_{side}", load.conductance, reversal, [gate])


def _leak_reversal(cell: Cell) -> Value:
    """The steady current I is the same as a shift of the leak's reversal potential."""
    conductance, reversal = cell.value(cell.neuron.leak.conductance), cell.value(cell.neuron.leak.reversal)
    if cell["I"] and not conductance:
        raise InputError("To be exported, a cell with a steady current I needs a leak. Add one.")
    return reversal + (cell["I"] / conductance if cell["I"] else 0.0)


def _sphere(gain: Value) -> nml.Morphology:
    """Its area makes 1 pA into `gain` uA/cm2."""
    centre = nml.Point3DWithDiam(x=0, y=0, z=0, diameter=math.sqrt(100 / gain / math.pi))
    soma = nml.SegmentGroup(id="soma_group", neuro_lex_id="sao864921383", members=[nml.Member(segments=0)])
    segment = nml.Segment(id=0, name="soma", proximal=centre, distal=centre)
    return nml.Morphology(id="morphology", segments=[segment], segment_groups=[soma])


def _identifier(cell: Cell, start: Protocol, notes: str, plain: bool) -> str:
    """It begins every id. The digest lets different cells of one model share a network."""
    name = "mljax_" + re.sub(r"[^A-Za-z0-9]+", "_", cell.neuron.name)
    content = repr((cell.neuron, cell.params.to_dict(), cell.gain, start, notes))
    return name if plain else f"{name}_{hashlib.sha256(content.encode()).hexdigest()[:8]}"


def document(cell: Cell, start: Protocol, threshold: float, notes: str, *, plain_ids: bool) -> str:
    neuron = cell.neuron
    builder = _Builder(cell, _identifier(cell, start, notes, plain_ids), start.first_gate)
    builder.add_channel("leak", neuron.leak.conductance, _leak_reversal(cell), [])
    for name, channel in neuron.channels.items():
        builder.add_channel(
            name, channel.conductance, cell.value(channel.reversal), builder.gates(channel.gates)
        )
    for name, load in neuron.loads.items():
        builder.add_load(name, load)
    membrane = nml.MembraneProperties(
        channel_densities=builder.densities,
        spike_threshes=[nml.SpikeThresh(value=_text(threshold, "mV"))],
        specific_capacitances=[nml.SpecificCapacitance(value=_text(cell["C"], "uF_per_cm2"))],
        init_memb_potentials=[nml.InitMembPotential(value=_text(start.first_voltage, "mV"))],
    )
    inside = nml.IntracellularProperties(resistivities=[nml.Resistivity(value="100ohm_cm")])
    biophysics = nml.BiophysicalProperties(
        id="biophysics", membrane_properties=membrane, intracellular_properties=inside
    )
    notes = "".join(letter if letter.isprintable() else " " for letter in notes)
    builder.document.cells.append(
        nml.Cell(
            id=builder.name, notes=notes, morphology=_sphere(cell.gain), biophysical_properties=biophysics
        )
    )
    text = io.StringIO()
    NeuroMLWriter.write(builder.document, text, close=False)
    return text.getvalue()
