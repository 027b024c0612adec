"""The HTML report: one file, with its pictures inside and no script."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from mljax.presentation.canvas import to_png
from mljax.presentation.tables import number
from mljax.version import __version__


class Section(NamedTuple):
    """One result with its pictures, each of which is a PNG in base 64."""

    result: object
    pictures: dict[str, str]
    problem: str | None  # why there are none


def section(result: object, figures: dict[str, Figure], problem: str | None = None) -> Section:
    return Section(
        result, {name: base64.b64encode(to_png(x)).decode() for name, x in figures.items()}, problem
    )


def render(template: str, sections: Sequence[Section], **known: object) -> str:
    """`template` is a path within the package, and `known` is what else it uses."""
    environment = Environment(loader=PackageLoader("mljax", "."), autoescape=True, undefined=StrictUndefined)
    environment.globals.update(known, version=__version__, number=number)
    return environment.get_template(template).render(sections=sections)
