"""A result as a pandas DataFrame, and as a table in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from mljax.results.tables import Rows, number

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = Mapping[str, Sequence[object] | np.ndarray]

_ROWS_SHOWN = 20


def to_frame(columns: Columns, index: str | None = None) -> "DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Install it with: pip install pandas") from None
    frame = pandas.DataFrame(columns)
    return frame.set_index(index) if index else frame


def to_html(rows: Rows, above: Sequence[str] = (), below: Sequence[str] = ()) -> str:
    """With sentences around the table. All text is escaped, since it may hold a file's name."""

    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows[1])
    table = f"<table><thead><tr>{tagged('th', rows[0])}</tr></thead><tbody>{body}</tbody></table>"
    return f"<div>{tagged('p', above)}{table}{tagged('p', below)}</div>"


def first_rows(columns: Columns) -> str:
    rows = zip(*(values[:_ROWS_SHOWN] for values in columns.values()), strict=True)
    cells = [
        [number(float(x), 6) if isinstance(x, float | np.floating) else str(x) for x in row] for row in rows
    ]
    count = len(next(iter(columns.values())))
    return to_html(
        (list(columns), cells), below=[f"The first {_ROWS_SHOWN} of {count:,} rows."] * (count > _ROWS_SHOWN)
    )


class Tabular:
    def columns(self) -> Columns:
        """The result as a table: a sequence of values for each column's name."""
        raise NotImplementedError

    def to_pandas(self) -> "DataFrame":
        """The table of `columns` as a DataFrame. It needs pandas."""
        return to_frame(self.columns())

    def _repr_html_(self) -> str:
        return first_rows(self.columns())
