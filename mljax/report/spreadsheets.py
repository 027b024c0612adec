"""Tidy CSV tables: one row for each trace or replicate."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from mljax.results import large_arrays
from mljax.results.fields import InputFault
from mljax.results.frames import Columns
from mljax.results.plain import plain
from mljax.results.prediction import Prediction
from mljax.results.records import Fit
from mljax.results.replicates import Study, replicate_numbers


def _as_text(cell: object) -> object:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r"))
    return f"'{cell}" if risky else cell


def to_csv(rows: Iterable[Mapping[str, object]]) -> str:
    rows = list(map(plain, rows))
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: _as_text(cell) for key, cell in row.items()} for row in rows)
    return buffer.getvalue()


def predictions_csv(predictions: Sequence[Prediction]) -> str:
    """One row for each sweep."""
    tables = (one.columns() for one in predictions)
    return to_csv(
        dict(zip(table, row, strict=True)) for table in tables for row in zip(*table.values(), strict=True)
    )


def _fit_row(fit: Fit) -> dict[str, object]:
    row: dict[str, object] = {
        "source": fit.source,
        "sweep": " ".join(str(sweep) for sweep in fit.sweeps if sweep is not None),
        "start_ms": min(window[0] for window in fit.windows_ms),
        "stop_ms": max(window[1] for window in fit.windows_ms),
        **{key: getattr(fit, key) for key in ("status", "message", "fires_like_recording", "log_likelihood")},
    }
    if prediction := fit.prediction:
        row |= {"prediction": prediction.grade} | {f"unseen_{k}": x for k, x in prediction.summary.items()}
    for name, one in fit.properties.items():
        low, high = one["interval"] or (None, None)
        row |= {
            name: one["value"],
            f"{name}_low": low,
            f"{name}_high": high,
            f"{name}_recorded": one["recorded"],
        }
    row |= fit.params.to_dict()
    for name, ends in fit.interval.items():
        row |= {f"{name}_se": fit.se[name], f"{name}_low": ends[0], f"{name}_high": ends[1]}
    if cell := fit.whole_cell:
        row["capacitance_pF"] = cell["capacitance_pF"]
        row |= {f"{name}_nS": value for name, value in cell["conductances_nS"].items()}
    row |= {name: entry["value"] for name, entry in fit.auxiliary.items()}
    if maximum := fit.maximum_likelihood:
        row |= {f"{name}_ml": maximum["params"][name] for name in fit.free}
    row |= {"se_method": fit.se_method, "on_bound": " ".join(fit.on_bound)}
    row |= {"on_prior": " ".join(fit.on_prior)} if fit.priors else {}
    return row | {"warnings": " | ".join(fit.warnings), "checksum": " ".join(dict.fromkeys(fit.checksums))}


def fits_csv(fits: Sequence[Fit], errors: Sequence[InputFault]) -> str:
    """An input that could not be used keeps its row, with the status `error`."""
    return to_csv([*map(_fit_row, fits), *({**error, "status": "error"} for error in errors)])


def _line(cells: Iterable[object]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="").writerow(map(_as_text, cells))
    return buffer.getvalue()


def studies_csv(studies: Sequence[Study]) -> Iterator[str]:
    """In pieces. The studies are those of one call, so they have the same columns."""
    names = list(replicate_numbers(studies[0], slice(0)))
    yield _line(["design", "replicate", *studies[0].design, "status", "message", *names]) + "\r\n"
    for k, study in enumerate(studies):
        verdicts = set(zip(study.status, study.reason, strict=True))
        words = {verdict: _line([*study.design.values(), *verdict]) for verdict in verdicts}
        for rows in large_arrays.blocks(len(study.status), len(names)):
            table = np.column_stack(list(replicate_numbers(study, rows).values()))
            yield "".join(
                f"{k},{index},{words[study.status[index], study.reason[index]]},{numbers}\r\n"
                for index, numbers in enumerate(large_arrays.number_rows(table), rows.start)
            )


def columns_csv(columns: Columns, formats: Sequence[str], end: str = "\n") -> Iterator[str]:
    """The rows of a table of numbers, in pieces, without its heading."""
    line = ",".join(formats) + end
    for rows in large_arrays.blocks(len(next(iter(columns.values()))), len(columns)):
        table = np.column_stack([np.asarray(values[rows]) for values in columns.values()])
        yield (line * len(table)) % tuple(table.ravel().tolist())
