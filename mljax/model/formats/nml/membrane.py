"""From the currents of a NeuroML cell to its leak, channels and dendrites, with named parameters."""

import re

from mljax.model.formats.nml.channel_reader import read_channel
from mljax.model.formats.nml.components import OF_ANY_CELL
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.pool_reader import IONS, ion_of, read_pool
from mljax.model.formats.nml.quantities import quantity, rounded
from mljax.model.formats.nml.scaled import MILLIVOLTS, SQUARE_MICRONS, Scaled
from mljax.model.formats.plain_data import Data

_FIXED = ("channelDensity", "channelDensityVShift", "channelPopulation")
_NERNST = {"channelDensityNernst": "ca", "channelPopulationNernst": "ca", "channelDensityNernstCa2": "ca2"}
CURRENTS = (*_FIXED, *_NERNST, "channelDensityGHK", "channelDensityGHK2")
_ION_NAMES = {"na": "Na", "k": "K", "ca": "Ca"}


class Membrane:
    """Collects the currents of a cell."""

    def __init__(self, document: Document, area: float, species: list[Element]) -> None:
        self.document, self.area, self.found = document, area, Imported(taken={"L", "leak", "V", "Ca", "Ca2"})
        self.pools = {ion_of(one).pool: read_pool(one, document, area, self.found) for one in species}
        self.channels: dict[str, Data] = {}
        self.loads: dict[str, Data] = {}
        self.leak: Data | None = None
        self.offered = OF_ANY_CELL | {"surfaceArea": Scaled(area, SQUARE_MICRONS)}
        for ion in (ion for ion in IONS.values() if ion.pool in self.pools):
            self.offered |= {
                ion.inside: Scaled(ion.pool),
                ion.outside: Scaled(self.pools[ion.pool]["outside"]),
            }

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
        needed = _NERNST.get(current.type, "ca")
        if not feeds or ion != needed:
            current.refuse(f"Its ion must be {needed}, and the cell must have that species. Check both.")
        if current.type != "channelDensityGHK":
            conductance = self._parameter(f"g_{name}", self._conductance(current, channel))
            return {
                "conductance": conductance,
                "reversal": "nernst" if current.type in _NERNST else "ghk",
                **feeds,
            }
        in_um_per_s = 1000 * quantity(current, "permeability", "permeability")
        return {"permeability": self._parameter(f"p_{name}", in_um_per_s), **feeds}

    def gates_of(self, current: Element, name: str, into: Imported) -> Data:
        shift = quantity(current, "vShift", "voltage") if "vShift" in current.attributes else 0.0
        channel = self.document.referred_to(current, "ionChannel")
        offered = self.offered | {"vShift": Scaled(shift, MILLIVOLTS)}

        def scope(wanted: str) -> Scaled | None:
            if wanted not in offered and any(wanted in (ion.inside, ion.outside) for ion in IONS.values()):
                current.warn(
                    f"Its channel reads {wanted}, but the cell has no such species of calcium. That is taken "
                    "as 0, as jNeuroML takes it. Add the species if the channel should feel calcium."
                )
                offered[wanted] = Scaled(0.0)
            return offered.get(wanted)

        return read_channel(channel, self.document, scope, name, into)

    def add(self, current: Element) -> None:
        current.allow()
        if current.type not in CURRENTS:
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

    def add_dendrite(self, name: str, up: Element) -> None:
        """From one of the two currents that our export writes for it."""
        own = Imported()
        self.gates_of(up, name, own)
        taus = [gate.get("tau", "") for gate in own.gates.values()]
        if len(taus) != 1 or not re.fullmatch(r"[0-9.e+-]+", taus[0]):
            up.refuse("This is named like a dendrite that mljax has exported, but is none. Rename it.")
        conductance = self._parameter(f"g_{name}", quantity(up, "condDensity", "conductanceDensity"))
        self.loads[name] = {"conductance": conductance, "tau": self._parameter(f"tau_{name}", float(taus[0]))}
