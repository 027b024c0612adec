"""From a NeuroML file of one ion channel to a model for its subtracted current."""

from mljax.errors import listed
from mljax.model.formats.nml import conventions
from mljax.model.formats.nml.channel_reader import read_channel
from mljax.model.formats.nml.components import OF_ANY_CELL, within
from mljax.model.formats.nml.documents import Document, Element
from mljax.model.formats.nml.imported import Imported
from mljax.model.formats.nml.scaled import Scaled
from mljax.model.formats.plain_data import Data

# Where the fit of a reversal potential starts, by the channel's species. In mV.
_REVERSALS = {"k": -90.0, "na": 55.0, "ca": 60.0, "h": -30.0, "hcn": -30.0, "cl": -70.0}
_USUAL_NS = 20.0


def choose_channel(document: Document, wanted: str | None, how: str) -> Element:
    channels = [one for one in document.elements if one.tag.startswith("ionChannel")]
    found = [one for one in channels if wanted in (None, one["id"], conventions.channel_name(one["id"]))]
    if len(found) != 1:
        ids = listed([one["id"] for one in channels], 12) or "none"
        document.root.refuse(f"Choose one of its ion channels {how}. It has: {ids}.")
    return found[0]


def channel_keys(channel: Element, document: Document, name: str, pool: str | None, into: Imported) -> Data:
    """As `read_channel`. What the file calls caConc is the concentration in `pool`."""
    offered = {"vShift": Scaled(0.0)} | ({"caConc": Scaled(pool)} if pool else {})
    return read_channel(channel, document, within(offered, OF_ANY_CELL.get), name, into)


def read_lone_channel(document: Document, wanted: str | None) -> Data:
    """Its conductance in nS and its reversal potential are free, and so are each gate's shift and pace."""
    element, into = choose_channel(document, wanted, f"as in {document.root.file.name}#id"), Imported()
    name = into.new_name(conventions.channel_name(element["id"]))
    reversal = _REVERSALS.get(element.attributes.get("species", "").lower(), 0.0)
    own = {
        "conductance": into.parameter(f"g_{name}", _USUAL_NS),
        "reversal": into.parameter(f"V_{name}", reversal),
    }
    return {
        "name": name,
        "gain": 1.0,
        "channels": {name: own | channel_keys(element, document, name, None, into)},
        "gates": into.gates,
        "parameters": into.parameters,
        "free": list(into.parameters),
        "leak": {"conductance": 0.0, "reversal": 0.0},
        "fit": {"method": "clamp"},
    }
