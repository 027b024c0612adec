"""Results as the terminal shows them."""

import io

from rich import box, table
from rich.console import Console, Group, RenderableType
from rich.text import Text

from mljax.presentation.tables import Summary, Table, Title, Verdict

_COLOURS = {"good": "green", "fair": "yellow", "poor": "red"}


def _part(part: Table | Verdict | str) -> RenderableType:
    """All words become `Text`, so that brackets in a file name are never read as markup."""
    if isinstance(part, Verdict):
        return Text(part.words, _COLOURS.get(part.grade, ""))
    if isinstance(part, str):
        return Text(str(part), "bold" if isinstance(part, Title) else "")
    drawn = table.Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for k, heading in enumerate(part.headings):
        drawn.add_column(heading, justify="left" if k in part.left else "right", overflow="fold")
    for row in part.rows:
        drawn.add_row(*map(Text, row))
    return drawn


def render(parts: Summary) -> RenderableType:
    return Group(*(_part(part) for part in parts if part is not None and not getattr(part, "is_long", False)))


def as_text(parts: Summary) -> str:
    buffer = io.StringIO()
    Console(file=buffer, width=100, color_system=None, force_jupyter=False).print(render(parts))
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())
