"""From a NeuroML 2 cell of one compartment to the plain data of a model file."""

import re
from pathlib import Path

from mljax.errors import listed
from mljax.model.calcium import KELVIN
from mljax.model.formats.nml import conventions
from mljax.model.formats.nml.channel_reader import CHANNEL_TYPES, Imported, read_channel
from mljax.model.formats.nml.compartment import Compartment, compartment_of
from mljax.model.formats.nml.components import OF_ANY_CELL, within
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.fit_table import fit_table
from mljax.model.formats.nml.pool_reader import IONS, ion_of, read_pool
from mljax.model.formats.nml.quantities import quantity, rounded
from mljax.model.formats.plain_data import Data
from mljax.model.formulas.expressions import Expression

_FIXED = ("channelDensity", "channelDensityVShift", "channelPopulation")
_NERNST = {"channelDensityNernst": "ca", "channelPopulationNernst": "ca", "channelDensityNernstCa2": "ca2"}
_CURRENTS = (*_FIXED, *_NERNST, "channelDensityGHK")
_ION_NAMES = {"na": "Na", "k": "K", "ca": "Ca"}

# NEURON's usual step.
_DT = 0.025


def _the_cell(document: Document) -> Element:
    def cells(elements: list[Element]) -> list[Element]:
        return [one for one in elements if one.tag in ("cell", "cell2CaPools")]

    found = cells(document.root.parts) or cells(document.elements)
    if len(found) > 1:
        found[1].refuse(
            f"There are several cells: {listed([x['id'] for x in found], 6)}. Keep one in the file."
        )
    if found:
        return found[0]
    for other in (one for one in document.elements if "cell" in one.type.lower()):
        other.refuse("mljax reads only a cell with a morphology and ion channels, which this is not.")
    is_channel = any(one.tag in CHANNEL_TYPES for one in document.elements)
    document.root.refuse(
        "The file holds no cell. "
        + ("Name it as a channel's `file` in a model file." if is_channel else "Check it.")
    )


def _part(cell: Element, tag: str, document: Document) -> Element:
    """It may stand within the cell, or beside it."""
    return document.referred_to(cell, tag, tag) if tag in cell.attributes else cell.only(tag)


def _value(membrane: Element, tag: str, dimension: str, soma: Compartment) -> float:
    if not (found := list(filter(soma.has, membrane.tagged(tag)))):
        membrane.refuse(f"The segment has no {tag}. Add one.")
    return quantity(found[-1], "value", dimension)


def _temperature(cell: Element, document: Document) -> float | None:
    for one in cell.tagged("property"):
        if one.attributes.get("tag") == conventions.TEMPERATURE_TAG:
            return rounded(quantity(one, "value", "temperature") - KELVIN)
    networks = [one for one in document.root.tagged("network") if "temperature" in one.attributes]
    found = {rounded(quantity(one, "temperature", "temperature") - KELVIN) for one in networks}
    return found.pop() if len(found) == 1 else None


class _Membrane:
    """Collects the currents of a cell."""

    def __init__(self, document: Document, area: float, species: list[Element]) -> None:
        self.document, self.area, self.found = document, area, Imported(taken={"L", "leak", "V", "Ca", "Ca2"})
        self.pools = {ion_of(one).pool: read_pool(one, document, area, self.found) for one in species}
        self.channels: dict[str, Data] = {}
        self.leak: Data | None = None
        self.offered: dict[str, Expression] = OF_ANY_CELL | {"surfaceArea": area}
        for ion in (ion for ion in IONS.values() if ion.pool in self.pools):
            self.offered |= {ion.inside: ion.pool, ion.outside: self.pools[ion.pool]["outside"]}

    def _parameter(self, wish: str, value: float, *, shared: bool = False) -> str:
        name = wish if shared and self.found.parameters.get(wish) == value else self.found.new_name(wish)
        self.found.parameters[name] = rounded(value)
        return name

    def _conductance(self, current: Element, channel: Element) -> float:
        if not current.type.startswith("channelPopulation"):
            return quantity(current, "condDensity", "conductanceDensity")
        return (
            quantity(current, "number", "none") * quantity(channel, "conductance", "conductance") / self.area
        )

    def _law(self, current: Element, channel: Element, name: str) -> Data:
        """The keys of a channel besides its gates."""
        ion = current.attributes.get("ion", "")
        feeds = {"ion": IONS[ion].pool} if ion in IONS and IONS[ion].pool in self.pools else {}
        if current.type in _FIXED:
            erev, by_ion = quantity(current, "erev", "voltage"), f"V_{_ION_NAMES.get(ion, name)}"
            wish = by_ion if self.found.parameters.get(by_ion, erev) == erev else f"V_{name}"
            conductance = self._parameter(f"g_{name}", self._conductance(current, channel))
            return {"conductance": conductance, "reversal": self._parameter(wish, erev, shared=True), **feeds}
        if not feeds or ion != (needed := _NERNST.get(current.type, "ca")):
            needed = _NERNST.get(current.type, "ca")
            current.refuse(f"Its ion must be {needed}, and the cell must have that species. Check both.")
        if current.type in _NERNST:
            conductance = self._parameter(f"g_{name}", self._conductance(current, channel))
            return {"conductance": conductance, "reversal": "nernst", **feeds}
        in_um_per_s = 1000 * quantity(current, "permeability", "permeability")
        return {"permeability": self._parameter(f"p_{name}", in_um_per_s), **feeds}

    def gates_of(self, current: Element, name: str, into: Imported) -> Data:
        shift = quantity(current, "vShift", "voltage") if "vShift" in current.attributes else 0.0
        channel = self.document.referred_to(current, "ionChannel")
        return read_channel(channel, self.document, (self.offered | {"vShift": shift}).get, name, into)

    def add(self, current: Element) -> None:
        current.allow()
        if current.type not in _CURRENTS:
            current.refuse(f"Its type, {current.type}, is no current that mljax can read.")
        channel = self.document.referred_to(current, "ionChannel")
        is_leak = not channel.parts and current.type in _FIXED and current.attributes.get("ion") not in IONS
        if is_leak and self.leak is None and self.gates_of(current, "L", self.found) == {"gates": {}}:
            self.leak = {
                "conductance": self._parameter("g_L", self._conductance(current, channel)),
                "reversal": self._parameter("V_L", quantity(current, "erev", "voltage")),
            }
            return
        wish = re.sub(r"_(all|density|soma|soma_group|somatic)$", "", current["id"])
        name = wish if wish in ("Ca", "Ca2") and wish not in self.channels else self.found.new_name(wish)
        self.channels[name] = self._law(current, channel, name) | self.gates_of(current, name, self.found)

    def dendrite(self, name: str, up: Element) -> Data:
        """From one of the two currents that our export writes for it."""
        own = Imported()
        self.gates_of(up, name, own)
        taus = [gate.get("tau", "") for gate in own.gates.values()]
        if len(taus) != 1 or not re.fullmatch(r"[0-9.e+-]+", taus[0]):
            up.refuse("This is named like a dendrite that mljax has exported, but is none. Rename it.")
        conductance = self._parameter(f"g_{name}", quantity(up, "condDensity", "conductanceDensity"))
        return {"conductance": conductance, "tau": self._parameter(f"tau_{name}", float(taus[0]))}


def _first_gate(found: Imported, cell: Element) -> Data:
    if len(firsts := set(found.first_gates.values())) > 1:
        cell.refuse(
            "Its gates must all start at their steady states, or all at one value. Mend their starts."
        )
    return {"first_gate": firsts.pop()} if firsts - {None} else {}


def read_cell(path: Path) -> Data:
    document = Document(path)
    cell = _the_cell(document)
    if cell.type != cell.tag:
        cell.refuse(f"Its type, {cell.type}, is no cell that mljax can read.")
    suffix = cell.tag.removeprefix("cell")
    cell.allow("morphology", f"biophysicalProperties{suffix}")
    soma = compartment_of(_part(cell, "morphology", document))
    biophysics = _part(cell, f"biophysicalProperties{suffix}", document)
    biophysics.allow(f"membraneProperties{suffix}", f"intracellularProperties{suffix}")
    properties = biophysics.only(f"membraneProperties{suffix}")
    properties.allow(*_CURRENTS, "specificCapacitance", "initMembPotential", "spikeThresh")
    species: list[Element] = []
    for inside in biophysics.tagged(f"intracellularProperties{suffix}"):
        inside.allow("species", "resistivity")
        species += filter(soma.has, inside.tagged("species"))
    if len({*map(ion_of, species)}) < len(species):
        species[-1].refuse("Two species have the same ion. Keep one.")
    membrane = _Membrane(document, soma.area, species)
    currents = {one["id"]: one for one in properties.parts if one.tag in _CURRENTS and soma.has(one)}
    if len(currents) < sum(one.tag in _CURRENTS and soma.has(one) for one in properties.parts):
        properties.refuse("Two of its currents have the same id. Rename one.")
    loads = {}
    for name in conventions.dendrites_among(currents) if cell["id"].startswith(conventions.PREFIX) else ():
        up, _ = (currents.pop(conventions.dendrite_id(name, side) + "_density") for side in ("up", "down"))
        loads[name] = membrane.dendrite(name, up)
    for current in currents.values():
        membrane.add(current)
    first_voltage, found = _value(properties, "initMembPotential", "voltage", soma), membrane.found
    capacitance = _value(properties, "specificCapacitance", "specificCapacitance", soma)
    leak = membrane.leak or {"conductance": "g_L", "reversal": "V_L"}
    own = {"g_L": 0.0, "V_L": first_voltage} | found.parameters
    strengths = [x.get("conductance") or x["permeability"] for x in (*membrane.channels.values(), leak)]
    ordered = {name: own[name] for name in (*strengths, *own) if name not in found.adjustments}
    data: Data = {
        "name": "".join(filter(str.isprintable, cell["id"]))[:80] or "cell",
        "free": [*(name for name in strengths if own[name]), "I", "gamma"],
        "gain": rounded(100 / soma.area),
        "shift": (shift := found.new_name("V_shift")),
        "parameters": ordered | {"C": capacitance, shift: 0.0} | own,
        "leak": leak,
        "channels": membrane.channels,
        "gates": found.gates,
        "loads": loads,
        "pools": membrane.pools,
        "protocol": {"dt": _DT, "first_voltage": first_voltage} | _first_gate(found, cell),
    }
    temperature = _temperature(cell, document)
    return data | {"fit": fit_table(data)} | ({} if temperature is None else {"temperature": temperature})


def borrow_channel(path: Path, wanted: str | None, name: str, pool: str | None, into: Imported) -> Data:
    """As `read_channel`. What the file calls caConc is the concentration in `pool`."""
    document = Document(path)
    channels = [one for one in document.elements if one.tag.startswith("ionChannel")]
    found = [one for one in channels if wanted in (None, one["id"])]
    if len(found) != 1:
        ids = listed([one["id"] for one in channels], 12) or "none"
        document.root.refuse(f"Choose one of its ion channels with the key `id`. It has: {ids}.")
    offered: dict[str, Expression] = {"vShift": 0.0} | ({"caConc": pool} if pool else {})
    keys = read_channel(found[0], document, within(offered, OF_ANY_CELL.get), name, into)
    if any(first is not None for first in into.first_gates.values()):
        found[0].refuse("Its gates start away from their steady states. Start them there.")
    return keys
