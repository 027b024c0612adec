"""The one compartment of a NeuroML cell: its area, and which properties apply to it."""

import math
from typing import NamedTuple

from mljax.model.formats.nml.documents import Element
from mljax.model.formats.nml.quantities import quantity

_BORROW = "mljax has one compartment. A model file can take this cell's channels from their own files."


class Compartment(NamedTuple):
    area: float  # um2
    segment: str
    groups: dict[str, bool]  # does each hold the segment?

    def has(self, element: Element) -> bool:
        group = element.attributes.get("segmentGroup", "all")
        if group not in self.groups:
            element.refuse(f"The morphology has no segmentGroup {group!r}. Check its name.")
        if (segment := element.attributes.get("segment", self.segment)) != self.segment:
            element.refuse(f"The morphology has no segment {segment!r}, only {self.segment!r}. Correct that.")
        if not self.groups[group]:
            element.warn(f"This is left out, since the group {group!r} does not hold the cell's segment.")
        return self.groups[group]


def _area(segment: Element) -> float:
    """Of a cone's side; or of a sphere, if the ends coincide."""
    segment.allow("proximal", "distal")
    (*start, first), (*end, last) = (
        [quantity(segment.only(tag), name, "none") for name in ("x", "y", "z", "diameter")]
        for tag in ("proximal", "distal")
    )
    if not (length := math.dist(start, end)) and first != last:
        segment.refuse("Its ends coincide, so it is a sphere, but their diameters differ. Give them one.")
    area = math.pi * (
        (first + last) / 2 * math.hypot(length, (first - last) / 2) if length else first * first
    )
    if not 1e-3 < area < 1e12 or min(first, last) < 0:
        segment.refuse(f"Its area would be {area:g} um2. Check its diameters.")
    return area


def _groups(morphology: Element, segment: str) -> dict[str, bool]:
    groups, including = {"all": True}, dict[str, list[str]]()
    for group in morphology.tagged("segmentGroup"):
        group.allow("member", "include", "inhomogeneousParameter")
        groups[group["id"]] = any(one["segment"] == segment for one in group.tagged("member"))
        for one in group.tagged("include"):
            including.setdefault(one["segmentGroup"], []).append(group["id"])
        for one in group.tagged("property"):
            if one.attributes.get("tag") == "numberInternalDivisions" and quantity(one, "value", "none") > 1:
                group.refuse(f"Its numberInternalDivisions makes several compartments. {_BORROW}")
    waiting = [name for name, holds in groups.items() if holds]
    while waiting:
        found = including.pop(waiting.pop(), [])
        groups |= dict.fromkeys(found, True)
        waiting += found
    return groups | {"all": True}


def compartment_of(morphology: Element) -> Compartment:
    morphology.allow("segment", "segmentGroup")
    if len(segments := morphology.tagged("segment")) > 1:
        morphology.refuse(f"It has {len(segments)} segments, which are several compartments. {_BORROW}")
    segment = morphology.only("segment")
    return Compartment(_area(segment), segment["id"], _groups(morphology, segment["id"]))
