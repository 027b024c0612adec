"""From a NeuroML 2 cell of one compartment to the plain data of a model file."""

from pathlib import Path
from typing import NamedTuple

from mljax import limits
from mljax.errors import listed
from mljax.model.formats.nml import conventions
from mljax.model.formats.nml.compartment import Compartment, compartment_of
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.fit_table import fit_table
from mljax.model.formats.nml.lone_channel import read_lone_channel
from mljax.model.formats.nml.membrane import CURRENTS, Membrane
from mljax.model.formats.nml.pool_reader import ion_of
from mljax.model.formats.nml.quantities import degrees_celsius, quantity, rounded
from mljax.model.formats.plain_data import Data

# NEURON's usual step.
_DT = 0.025

_POINT_CELL = "pointCellCondBased"


def _the_cell(document: Document, wanted: str | None) -> Element:
    def cells(elements: list[Element]) -> list[Element]:
        return [one for one in elements if one.tag in ("cell", "cell2CaPools", _POINT_CELL)]

    found = cells(document.elements) if wanted else cells(document.root.parts) or cells(document.elements)
    chosen = [one for one in found if wanted in (None, one["id"])]
    if found and len(chosen) != 1:
        example = f"{document.root.file.name}#{found[0]['id']}"
        document.root.refuse(
            f"Choose one of its cells, as in {example}. It has: {listed([x['id'] for x in found], 6)}."
        )
    if found:
        return chosen[0]
    for other in (one for one in document.elements if "cell" in one.type.lower()):
        other.refuse("mljax reads only a cell or a pointCellCondBased with ion channels, which this is not.")
    document.root.refuse("The file holds no cell and no ion channel. Check it.")


def _part(cell: Element, tag: str, document: Document) -> Element:
    """It may stand within the cell, or beside it."""
    return document.referred_to(cell, tag, tag) if tag in cell.attributes else cell.only(tag)


def _value(membrane: Element, tag: str, dimension: str, soma: Compartment) -> float:
    if not (found := list(filter(soma.has, membrane.tagged(tag)))):
        membrane.refuse(f"The segment has no {tag}. Add one.")
    if len(found) > 1:
        found[-1].warn(
            f"The segment has {len(found)} of these. The last counts, as in NEURON, but jNeuroML gives "
            "another result. Keep one."
        )
    return quantity(found[-1], "value", dimension)


def _temperature(cell: Element, document: Document) -> float | None:
    for one in cell.tagged("property"):
        if one.attributes.get("tag") == conventions.TEMPERATURE_TAG:
            return degrees_celsius(one, "value")
    networks = [one for one in document.root.tagged("network") if "temperature" in one.attributes]
    found = {degrees_celsius(one, "temperature") for one in networks}
    return found.pop() if len(found) == 1 else None


def _species(biophysics: Element, suffix: str, soma: Compartment) -> list[Element]:
    for outside in biophysics.tagged("extracellularProperties"):
        outside.allow()
    found: list[Element] = []
    for inside in biophysics.tagged(f"intracellularProperties{suffix}"):
        inside.allow("species", "resistivity")
        found += filter(soma.has, inside.tagged("species"))
    if len({*map(ion_of, found)}) < len(found):
        found[-1].refuse("Two species have the same ion. Keep one.")
    return found


def _add_currents(membrane: Membrane, currents: list[Element], cell: Element) -> None:
    if len(currents) > limits.MODEL_PARTS:
        cell.refuse(f"It has {len(currents)} currents, and the limit is {limits.MODEL_PARTS}.")
    by_id: dict[str, Element] = {}
    for current in currents:
        if by_id.setdefault(current["id"], current) is not current:
            current.refuse("Another current has this id. Rename one.")
    for name in conventions.dendrites_among(by_id) if cell["id"].startswith(conventions.PREFIX) else ():
        up, _ = (by_id.pop(conventions.dendrite_id(name, side) + "_density") for side in ("up", "down"))
        membrane.add_dendrite(name, up)
    for current in by_id.values():
        membrane.add(current)


def _tables(membrane: Membrane, capacitance: float, first_voltage: float) -> Data:
    """The conductances lead the parameters, and the gates' shifts and paces end them."""
    found, leak = membrane.found, membrane.leak or {"conductance": "g_L", "reversal": "V_L"}
    values, shift = {"g_L": 0.0, "V_L": first_voltage} | found.parameters, found.new_name("V_shift")
    strengths = [one.get("conductance") or one["permeability"] for one in (*membrane.channels.values(), leak)]
    leading = {name: values[name] for name in (*strengths, *values) if name not in found.adjustments}
    return {
        "free": [*(name for name in strengths if values[name]), "I", "gamma"],
        "gain": rounded(100 / membrane.area),
        "shift": shift,
        "parameters": leading | {"C": capacitance, shift: 0.0} | values,
        "leak": leak,
        "channels": membrane.channels,
        "gates": found.gates,
        "loads": membrane.loads,
        "pools": membrane.pools,
    }


class _Body(NamedTuple):
    area: float  # um2
    capacitance: float  # uF/cm2
    first_voltage: float
    species: list[Element]
    currents: list[Element]


def _of_point(cell: Element) -> _Body:
    """It has no area, so it gets the one that makes its capacitance 1 uF/cm2."""
    cell.allow("channelPopulation")
    if not 1e-3 < (area := quantity(cell, "C", "capacitance")) < 1e12:
        cell.refuse(f"No cell has the capacitance {cell['C']}. Check it.")
    return _Body(area, 1.0, quantity(cell, "v0", "voltage"), [], cell.parts)


def _of_segment(cell: Element, document: Document) -> _Body:
    suffix = cell.tag.removeprefix("cell")
    cell.allow("morphology", f"biophysicalProperties{suffix}")
    soma = compartment_of(_part(cell, "morphology", document))
    biophysics = _part(cell, f"biophysicalProperties{suffix}", document)
    biophysics.allow(
        f"membraneProperties{suffix}", f"intracellularProperties{suffix}", "extracellularProperties"
    )
    properties = biophysics.only(f"membraneProperties{suffix}")
    properties.allow(*CURRENTS, "specificCapacitance", "initMembPotential", "spikeThresh")
    return _Body(
        soma.area,
        _value(properties, "specificCapacitance", "specificCapacitance", soma),
        _value(properties, "initMembPotential", "voltage", soma),
        _species(biophysics, suffix, soma),
        [one for one in properties.parts if one.tag in CURRENTS and soma.has(one)],
    )


def read_cell(path: Path, wanted: str | None) -> Data:
    """`wanted` is the cell's id, where the file has several. A file without a cell can give a channel."""
    document = Document(path)
    has_cell = any("cell" in one.type.lower() for one in document.elements)
    if not has_cell and any(one.tag.startswith("ionChannel") for one in document.elements):
        return read_lone_channel(document, wanted)
    cell = _the_cell(document, wanted)
    if cell.type != cell.tag:
        cell.refuse(f"Its type, {cell.type}, is no cell that mljax can read.")
    body = _of_point(cell) if cell.tag == _POINT_CELL else _of_segment(cell, document)
    membrane = Membrane(document, body.area, body.species)
    _add_currents(membrane, body.currents, cell)

    data = _tables(membrane, body.capacitance, body.first_voltage)
    data["name"] = "".join(filter(str.isprintable, cell["id"]))[:80] or "cell"
    data["protocol"] = {"dt": _DT, "first_voltage": body.first_voltage} | membrane.found.first_gate
    data["fit"] = fit_table(data)
    temperature = _temperature(cell, document)
    return data if temperature is None else data | {"temperature": temperature}
