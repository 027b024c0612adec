"""A NeuroML file and those that it includes, as plain elements.

libNeuroML's reader is not used: it drops the elements that it does not know, such as a custom type's
instances, and it follows includes to the network.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from urllib.parse import unquote
from xml.parsers import expat

from mljax import limits
from mljax.errors import InputError

_REMARKS = {"notes", "annotation", "property"}

# NeuroML's own definitions, which a LEMS file includes by these names.
_CORE_FILES = re.compile(
    r"(.*/)?(Cells|Channels|Inputs|Networks|PyNN|Simulation|Synapses|NeuroML2?Core[A-Za-z]*)\.xml"
)


@dataclass(eq=False)
class Element:
    tag: str
    attributes: dict[str, str]
    file: Path
    line: int
    children: list["Element"] = field(default_factory=list)

    @property
    def type(self) -> str:
        return self.attributes.get("type", self.tag)

    @property
    def parts(self) -> list["Element"]:
        """The children that are more than remarks."""
        return [child for child in self.children if child.tag not in _REMARKS]

    def tagged(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    @property
    def place(self) -> str:
        name = self.attributes.get("id") or self.attributes.get("name")
        return f"{self.file}, line {self.line}, {self.tag}{f' {name!r}' * bool(name)}"

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.place}: {cause}")

    def warn(self, doubt: str) -> None:
        warnings.warn(f"{self.place}: {doubt}", stacklevel=2)

    def __getitem__(self, attribute: str) -> str:
        if attribute not in self.attributes:
            self.refuse(f"The attribute {attribute} is missing. Add it.")
        return self.attributes[attribute]

    def only(self, tag: str) -> "Element":
        if len(found := self.tagged(tag)) != 1:
            self.refuse(f"It needs one {tag}, and has {len(found)}.")
        return found[0]

    def allow(self, *tags: str) -> None:
        """No other part may go unread."""
        for part in self.parts:
            if part.tag not in tags:
                part.refuse(f"mljax cannot read this within a {self.tag}. Remove it, or use another model.")


def _parse(content: bytes, path: Path) -> Element:
    parser, open_elements = expat.ParserCreate(), [Element("", {}, path, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.rpartition(":")[2], attributes, path, parser.CurrentLineNumber)
        if len(open_elements) > limits.NEUROML_DEPTH:
            element.refuse(f"Elements are nested too deeply. The limit is {limits.NEUROML_DEPTH}.")
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def refuse_doctype(*_: object) -> NoReturn:
        raise InputError(
            f"{path}: a DOCTYPE and its entities are not read. NeuroML needs none, so remove it."
        )

    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: open_elements.pop()
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(content, True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, LookupError) as error:  # the last two for an encoding
        raise InputError(f"{path}: this is not valid XML: {error}. Mend that place.") from None
    (root,) = open_elements[0].children
    if root.tag not in ("neuroml", "Lems"):
        root.refuse("This is not NeuroML 2. Convert a file of version 1 or of ChannelML with jNeuroML.")
    return root


def _includes(root: Element) -> Iterator[tuple[Element, Path]]:
    for element in (*root.tagged("include"), *root.tagged("Include")):
        target = element["href" if element.tag == "include" else "file"]
        if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:|[/\\]{2}", target):
            element.refuse(
                f"Only local files are included, and {target} is none. Download it, and name the copy."
            )
        if element.tag == "include" or not _CORE_FILES.fullmatch(target):
            yield element, root.file.parent / unquote(target).replace("\\", "/")


class Document:
    """The top-level elements of a file, and of everything that it includes."""

    def __init__(self, path: Path) -> None:
        self._roots: dict[Path, Element] = {}
        self._bytes_left = limits.NEUROML_BYTES
        self.root = self._read(path, (), None)
        self.elements = [element for root in self._roots.values() for element in root.parts]
        self._by_name: dict[tuple[str, str], list[Element]] = {}
        for element in self.elements:
            key = "name" if element.tag == "ComponentType" else "id"
            self._by_name.setdefault((key, element.attributes.get(key, "")), []).append(element)

    def _content(self, path: Path) -> bytes:
        if not path.is_file():
            raise OSError(0, "there is no such file")
        with path.open("rb") as file:
            content = file.read(self._bytes_left + 1)
        self._bytes_left -= len(content)
        if self._bytes_left < 0 or len(self._roots) >= limits.NEUROML_FILES:
            raise InputError(
                f"{path}: a model and its includes may have {limits.NEUROML_FILES} files and "
                f"{limits.NEUROML_BYTES:,} bytes in all. Include only what the cell needs."
            )
        return content

    def _read(self, path: Path, including: tuple[Path, ...], include: Element | None) -> Element:
        try:
            identity = path.resolve()
            content = b"" if identity in self._roots else self._content(path)
        except (OSError, ValueError, RuntimeError) as error:
            cause = f"cannot open it: {getattr(error, 'strerror', error)}. Check the path."
            if include:
                include.refuse(f"{path}: {cause}")
            raise InputError(f"{path}: {cause}") from None
        if include and identity in including:
            include.refuse(f"{path.name} includes itself by way of this. Break the cycle.")
        if identity not in self._roots:
            self._roots[identity] = _parse(content, path)
            for element, target in _includes(self._roots[identity]):
                self._read(target, (*including, identity), element)
        return self._roots[identity]

    def _one(self, found: list[Element]) -> Element | None:
        if other := next((x for x in found[1:] if _content_of(x) != _content_of(found[0])), None):
            other.refuse(f"{found[0].file}, line {found[0].line}, defines this differently. Keep one.")
        return found[0] if found else None

    def definition(self, name: str) -> Element | None:
        """Of a custom type."""
        return self._one(self._by_name.get(("name", name), []))

    def referred_to(self, element: Element, attribute: str, tag: str | None = None) -> Element:
        found = [x for x in self._by_name.get(("id", element[attribute]), []) if tag in (None, x.tag)]
        # A cell or a network may bear the name of its channel.
        target = self._one([x for x in found if tag or not x.tag.startswith(("cell", "network"))])
        if target is None:
            element.refuse(f"Its {attribute}, {element[attribute]!r}, is not defined. Include its file.")
        return target


def _content_of(element: Element) -> tuple:
    return element.tag, element.attributes, list(map(_content_of, element.parts))
