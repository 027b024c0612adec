"""Figures in one style. They are made without pyplot, so no backend or global setting is touched."""

import io
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

RECORDED, MODEL, SECOND, GUIDE = "#222222", "#0072b2", "#d55e00", "#888888"

_LONGEST_LABEL = 32


def panels(
    rows: int,
    columns: int,
    height: float,
    *,
    used: int | None = None,
    sharex: bool = False,
    sharey: bool = False,
    widths: Sequence[float] | None = None,
    heights: Sequence[float] | None = None,
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, height), layout="constrained")
    axes = list(
        figure.subplots(
            rows,
            columns,
            squeeze=False,
            sharex=sharex,
            sharey=sharey,
            width_ratios=widths,
            height_ratios=heights,
        ).ravel()
    )
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    for axis in axes[len(axes) if used is None else used :]:
        axis.remove()
    return figure, axes[:used]


def literal(text: str) -> str:
    """A user's label, shortened, which Matplotlib will neither take for a formula nor hide from a legend."""
    text = text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 3]}..."
    return " " * text.startswith("_") + text.replace("$", r"\$")


def grid_for(count: int) -> tuple[Figure, list[Axes]]:
    """One small panel for each of `count` parameters."""
    rows = -(-count // 4)
    return panels(rows, 4, 2.2 * rows, used=count)


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.set_dpi(110)
    # `savefig` would draw everything twice. Pillow's usual compression is half as fast, and saves 2%.
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def titled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
