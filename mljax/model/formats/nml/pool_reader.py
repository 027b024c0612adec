"""From a NeuroML species and its concentration model to a pool of calcium."""

from typing import NamedTuple

from mljax.model.formats.nml.component_types import Case
from mljax.model.formats.nml.components import OF_ANY_CELL, Component, within
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.quantities import rounded, scaled_quantity
from mljax.model.formats.nml.scaled import CURRENT, PER_MILLISECOND, SQUARE_MICRONS, Scaled
from mljax.model.formats.plain_data import Data
from mljax.model.formulas.expressions import Expression, Node, node, slope, substitute
from mljax.model.formulas.writing import written


class Ion(NamedTuple):
    """What a pool, its current and its concentrations are called."""

    pool: str
    current: str
    inside: str
    outside: str


IONS = {"ca": Ion("Ca", "iCa", "caConc", "caConcExt"), "ca2": Ion("Ca2", "iCa2", "caConc2", "caConcExt2")}


def ion_of(species: Element) -> Ion:
    if (name := species.attributes.get("ion") or species["id"]) not in IONS:
        species.refuse(f"mljax follows only the concentrations of ca and ca2, not that of {name}.")
    return IONS[name]


def _only_stops_at_zero(condition: Element, model: Component, pool: str) -> bool:
    """As every pool does."""
    test = model.formula(Case("", condition["test"], condition), condition=True).formula
    resets = [
        (x.tag, x["variable"], model.formula(Case(x["value"], None, x)).formula) for x in condition.parts
    ]
    is_negative = isinstance(test, Node) and test[:2] in (("<", (pool, 0.0)), ("<=", (pool, 0.0)))
    return is_negative and resets == [("StateAssignment", "concentration", 0.0)]


def _first(model: Component, state: str) -> float:
    start = model.type.dynamics.starts.get(state)
    if not isinstance(value := model.formula(start).in_units_of(0) if start else 0.0, float):
        model.element.refuse(f"Its {state} must start at a number.")
    return rounded(value)


def _law(change: Expression, pool: str, into: Imported) -> Data:
    """Where the change is linear, its time constant and influx become parameters."""
    match slope(change, pool), slope(change, "inward"), substitute(change, {pool: 0.0, "inward": 0.0}):
        case float(growth), float(influx), float(supply) if growth < 0 < influx and supply >= 0:
            tau = into.adjustable(f"{pool}_tau", rounded(-1 / growth))
            return {
                "rest": rounded(-supply / growth),
                "tau": tau,
                "influx": into.adjustable(f"{pool}_influx", rounded(influx)),
            }
    return {"change": written(change)}


def read_pool(species: Element, document: Document, area: float, into: Imported) -> Data:
    species.allow()
    ion, element = ion_of(species), document.referred_to(species, "concentrationModel")
    offered = {
        name: scaled_quantity(species, name, "concentration")
        for name in ("initialConcentration", "initialExtConcentration")
    }
    offered |= {
        "surfaceArea": Scaled(area, SQUARE_MICRONS),
        ion.current: Scaled(node("*", area, "inward"), CURRENT),
        ion.inside: Scaled(ion.pool),
    }
    model = Component(element, document, within(offered, OF_ANY_CELL.get))
    dynamics = model.type.dynamics
    if "concentration" not in dynamics.states:
        element.refuse(
            f"Its type, {element.type}, is not defined, or has no concentration. Include its file."
        )
    for state in dynamics.changes.keys() - {"concentration"}:
        element.refuse(
            f"Its type, {element.type}, also follows {state}. A pool can have only its concentration."
        )
    pool = {"first": _first(model, "concentration"), "outside": _first(model, "extConcentration")}
    model.known |= {"concentration": Scaled(ion.pool), "extConcentration": Scaled(pool["outside"])}
    for condition in dynamics.conditions:
        if not _only_stops_at_zero(condition, model, ion.pool):
            condition.refuse("A pool can have no event but that of stopping at 0. Remove this one.")
    change = model.formula(dynamics.changes.get("concentration", Case("0")))
    return pool | _law(change.in_units_of(PER_MILLISECOND), ion.pool, into)
