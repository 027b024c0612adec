"""A cell as a NeuroML 2 document: one spherical compartment, without noise."""

import hashlib
import io
import math
import re
from collections import defaultdict

import neuroml as nml
from neuroml.writers import NeuroMLWriter

from mljax.errors import InputError
from mljax.model.arguments import Gates
from mljax.model.cell import Cell
from mljax.model.formats.nml import conventions
from mljax.model.formats.nml.formula_writer import text
from mljax.model.formats.nml.gate_writer import GateWriter
from mljax.model.formats.nml.pool_reader import IONS
from mljax.model.formulas.parsing import parse
from mljax.model.parts import Channel, Load, Pool, Protocol
from mljax.model.usage import names_used, states_used
from mljax.model.values import Value


class _Builder:
    def __init__(self, cell: Cell, name: str, first_gate: Gates) -> None:
        self.cell, self.name, self.writer = cell, name, GateWriter(cell, name, first_gate)
        self.document = nml.NeuroMLDocument(id=name)
        self.ions = dict(zip(cell.neuron.pools, IONS, strict=False))
        self.currents: dict[str, list[object]] = defaultdict(list)  # by libNeuroML's names for their kinds
        self.species: list[nml.Species] = []
        self.custom_pools: list[str] = []  # as XML, since libNeuroML cannot write an element of a custom type

    def _ion(self, name: str, channel: Channel) -> str | None:
        """In NEURON a channel sees calcium only if it carries some ion. Its own spares sharing a reversal."""
        if channel.ion:
            return self.ions[channel.ion]
        gates = self.cell.neuron.gates
        used = states_used(channel)
        used = used.union(*(names_used(gates[one]) for one in used if one in gates))
        return f"ion_{name}" if used & self.ions.keys() else None

    def add_channel(self, name: str, channel: Channel, gates: list[nml.GateHHUndetermined]) -> None:
        kind, number = "ionChannelHH" if gates else "ionChannelPassive", self.writer.number
        ion = self._ion(name, channel)
        made = nml.IonChannel(
            id=f"{self.name}_{name}", type=kind, conductance="10pS", species=ion, gates=gates
        )
        self.document.ion_channel.append(made)
        keys = {"id": f"{name}_density", "ion_channel": made.id, "ion": ion or "non_specific"}
        if channel.follows_pool and channel.reversal != "nernst" and ion != "ca":
            raise InputError(f"NeuroML has a GHK current only for the first pool. List {channel.ion} first.")
        if channel.permeability is not None:
            permeability = text(number(channel.permeability) / 1000, "um_per_ms")
            self.currents["channel_density_ghks"].append(
                nml.ChannelDensityGHK(permeability=permeability, **keys)
            )
            return
        keys["cond_density"] = text(number(channel.conductance), "mS_per_cm2")
        if not channel.follows_pool:
            reversal = text(number(channel.reversal), "mV")
            self.currents["channel_densities"].append(nml.ChannelDensity(erev=reversal, **keys))
        elif channel.reversal == "ghk":
            self.currents["channel_density_ghk2s"].append(nml.ChannelDensityGHK2(**keys))
        elif ion == "ca":
            self.currents["channel_density_nernsts"].append(nml.ChannelDensityNernst(**keys))
        else:
            self.currents["channel_density_nernst_ca2s"].append(nml.ChannelDensityNernstCa2(**keys))

    def add_load(self, name: str, load: Load) -> None:
        """g (V - W) is exactly g x (V - E) + g (1 - x) (V + E), where x = (1 + W / E) / 2."""
        for side, sign in (("up", 1), ("down", -1)):
            reversal = sign * conventions.DENDRITE_SPAN_MV
            gate = nml.GateHHUndetermined(
                id="share",
                instances=1,
                type="gateHHtauInf",
                steady_state=nml.HHVariable(
                    type=self.writer.curve("steady", parse(f"(1 + V / {reversal}) / 2"))
                ),
                time_course=self.writer.time_course(self.writer.number(load.tau)),
            )
            self.add_channel(conventions.dendrite_id(name, side), Channel(load.conductance, reversal), [gate])

    def _pool_type(self, name: str, pool: Pool) -> str:
        ion, number = IONS[self.ions[name]], self.writer.number
        inputs = {
            name: ("concentration / MM", "", ""),
            "inward": (f"{ion.current} / (surfaceArea * UA_CM2)", ion.current, "current"),
        }
        writer = self.writer.new_type("concentrationModel", inputs)
        linear = f"{number(pool.influx)} * inward + ({number(pool.rest)} - {name}) / {number(pool.tau)}"
        change = writer.write(self.writer.expression(linear if pool.change is None else pool.change))
        starts = {"concentration": "initialConcentration", "extConcentration": "initialExtConcentration"}
        dynamics, in_units = writer.dynamics, f"{change} * {writer.unit('MM')} / {writer.unit('MS')}"
        dynamics.StateVariable = [
            nml.StateVariable(name=x, exposure=x, dimension="concentration") for x in starts
        ]
        dynamics.TimeDerivative = [nml.TimeDerivative(variable="concentration", value=in_units)]
        dynamics.OnStart = nml.OnStart([nml.StateAssignment(variable=x, value=y) for x, y in starts.items()])
        reset = nml.StateAssignment(variable="concentration", value="0")
        dynamics.OnCondition = [nml.OnCondition(test="concentration .lt. 0", StateAssignment=[reset])]
        return writer.type.name

    def add_pool(self, name: str, pool: Pool) -> None:
        ion, number = self.ions[name], self.writer.number
        identifier = f"{self.name}_pool_{name}"
        if pool.change is not None or ion != "ca":  # the standard pools follow only the first ion's current
            self.custom_pools.append(f'<{self._pool_type(name, pool)} id="{identifier}" ion="{ion}"/>\n    ')
        else:
            model = nml.FixedFactorConcentrationModel(
                id=identifier,
                ion=ion,
                resting_conc=text(number(pool.rest), "mM"),
                decay_constant=text(number(pool.tau), "ms"),
                rho=text(1e5 * number(pool.influx), "mol_per_m_per_A_per_s"),
            )
            self.document.fixed_factor_concentration_models.append(model)
        first, outside = (text(number(x), "mM") for x in (pool.at_first, pool.outside))
        self.species.append(
            nml.Species(
                id=ion,
                ion=ion,
                concentration_model=identifier,
                initial_concentration=first,
                initial_ext_concentration=outside,
            )
        )

    def add_cell(self, start: Protocol, threshold: float, notes: str) -> None:
        cell, temperature = self.cell, self.cell.neuron.temperature
        membrane = {
            "spike_threshes": [nml.SpikeThresh(value=text(threshold, "mV"))],
            "specific_capacitances": [nml.SpecificCapacitance(value=text(cell["C"], "uF_per_cm2"))],
            "init_memb_potentials": [nml.InitMembPotential(value=text(start.first_voltage, "mV"))],
        } | self.currents
        inside = {"species": self.species, "resistivities": [nml.Resistivity(value="100ohm_cm")]}
        keys = {"id": self.name, "notes": notes, "morphology": _sphere(cell.gain)}
        if temperature is not None:
            keys["properties"] = [
                nml.Property(tag=conventions.TEMPERATURE_TAG, value=text(temperature, "degC"))
            ]
        if len(self.species) < 2:
            biophysics = nml.BiophysicalProperties(
                id="biophysics",
                membrane_properties=nml.MembraneProperties(**membrane),
                intracellular_properties=nml.IntracellularProperties(**inside),
            )
            self.document.cells.append(nml.Cell(biophysical_properties=biophysics, **keys))
            return
        biophysics = nml.BiophysicalProperties2CaPools(
            id="biophysics",
            membrane_properties2_ca_pools=nml.MembraneProperties2CaPools(**membrane),
            intracellular_properties2_ca_pools=nml.IntracellularProperties2CaPools(**inside),
        )
        self.document.cell2_ca_poolses.append(
            nml.Cell2CaPools(biophysical_properties2_ca_pools=biophysics, **keys)
        )


def _leak(cell: Cell, writer: GateWriter) -> Channel:
    """The steady current I, with the hidden currents' means, is the same as a shift of the leak."""
    conductance, reversal = map(writer.number, (cell.neuron.leak.conductance, cell.neuron.leak.reversal))
    current = float(cell["I"]) + sum(
        writer.number(x.mean) for x in cell.neuron.synapses.values() if x.reversal is None
    )
    if current and not conductance:
        raise InputError("To be exported, a cell with a steady current I needs a leak. Add one.")
    return Channel(conductance, reversal + (current / conductance if current else 0.0))


def _sphere(gain: Value) -> nml.Morphology:
    """Its area makes 1 pA into `gain` uA/cm2."""
    centre = nml.Point3DWithDiam(x=0, y=0, z=0, diameter=math.sqrt(100 / gain / math.pi))
    soma = nml.SegmentGroup(id="soma_group", neuro_lex_id="sao864921383", members=[nml.Member(segments=0)])
    segment = nml.Segment(id=0, name="soma", proximal=centre, distal=centre)
    return nml.Morphology(id="morphology", segments=[segment], segment_groups=[soma])


def _identifier(cell: Cell, start: Protocol, notes: str, plain: bool) -> str:
    """It begins every id. The digest lets different cells of one model share a network."""
    name = conventions.PREFIX + re.sub(r"[^A-Za-z0-9]+", "_", cell.neuron.name)
    content = repr((cell.neuron, cell.params.to_dict(), cell.gain, start, notes))
    return name if plain else f"{name}_{hashlib.sha256(content.encode()).hexdigest()[:8]}"


def document(cell: Cell, start: Protocol, threshold: float, notes: str, *, plain_ids: bool) -> str:
    neuron = cell.neuron
    builder = _Builder(cell, _identifier(cell, start, notes, plain_ids), start.first_gate)
    builder.add_channel("leak", _leak(cell, builder.writer), [])
    for name, channel in neuron.channels.items():
        builder.add_channel(name, channel, builder.writer.gates(channel))
    for name, load in neuron.loads.items():
        builder.add_load(name, load)
    for name, synapse in neuron.synapses.items():
        if synapse.reversal is not None:
            builder.add_channel(name, Channel(synapse.mean, synapse.reversal), [])
    for name, pool in neuron.pools.items():
        builder.add_pool(name, pool)
    builder.add_cell(start, threshold, "".join(letter if letter.isprintable() else " " for letter in notes))
    builder.document.ComponentType = builder.writer.types
    written = io.StringIO()
    NeuroMLWriter.write(builder.document, written, close=False)
    return written.getvalue().replace("<cell", "".join(builder.custom_pools) + "<cell", 1)
