"""A result as a pandas DataFrame, and as a table in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from mljax.model.formats.plain_data import Data
from mljax.presentation.plain import plain
from mljax.presentation.tables import Summary, Table, Verdict, number, remarks, summary
from mljax.presentation.terminal import as_text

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


def _html(part: Table | Verdict | str) -> str:
    """All text is escaped, since it may hold a file's name."""

    def tagged(tag: str, texts: Sequence[str]) -> str:
        return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

    if not isinstance(part, Table):
        return tagged("p", [part.words if isinstance(part, Verdict) else part])
    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in part.rows)
    return f"<table><thead><tr>{tagged('th', part.headings)}</tr></thead><tbody>{body}</tbody></table>"


def to_html(parts: Summary) -> str:
    return f"<div>{''.join(map(_html, filter(None, parts)))}</div>"


def first_rows(columns: Columns) -> str:
    rows = zip(*(values[:_ROWS_SHOWN] for values in columns.values()), strict=True)
    cells = [
        [number(float(x), 6) if isinstance(x, float | np.floating) else str(x) for x in row] for row in rows
    ]
    count = len(next(iter(columns.values())))
    return to_html(
        [Table(list(columns), cells), f"The first {_ROWS_SHOWN} of {count:,} rows." * (count > _ROWS_SHOWN)]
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


class Result(Tabular):
    """A dataclass that prints as its `summary`, with its notes and warnings."""

    _not_in_json: ClassVar[tuple[str, ...]] = ()
    _also_in_json: ClassVar[tuple[str, ...]] = ()

    def to_dict(self) -> Data:
        """As the command prints it with `--json`."""
        names = [name for name in vars(self) if name not in self._not_in_json]
        return plain({name: getattr(self, name) for name in (*names, *self._also_in_json)})

    def _shown(self) -> Summary:
        own = summary(self)
        return [*own, *(remark for remark in remarks(self) if remark not in own)]

    def __repr__(self) -> str:
        return as_text(self._shown())

    def _repr_html_(self) -> str:
        return to_html(self._shown())
